"""Maps and figures. Each returns a matplotlib figure, except `web_map`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
