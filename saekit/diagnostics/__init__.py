"""Questions to ask of data, models and estimates.

Each function returns a plain table. A function of the same name in ``saekit.plot`` draws most.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
