"""Learn, produce and publish small area estimates.

The names listed here and the namespaces ``datasets``, ``diagnostics``, ``plot`` and ``explore``
are the public interface. Every other module is private and may change.
"""

import lazy_loader

__version__ = "0.1.0"

# The stub beside this file lists the names, for editors and for loading each on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
