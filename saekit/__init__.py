"""Learn, produce and publish small area estimates.

The names listed here and the namespaces ``datasets``, ``diagnostics``, ``plot`` and ``explore``
are the public interface. Every other module is private and may change.
"""

import os
import sys

# `python -m saekit` puts the current folder first on the path. It may be that of a received study,
# whose numpy.py would then run in place of NumPy. Python has imported os and sys already.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv)] in ("saekit", "-msaekit"):
    sys.path[:1] = [entry for entry in sys.path[:1] if entry != os.getcwd()]  # noqa: PTH109

import lazy_loader

__version__ = "0.1.0"

# The stub beside this file lists the names, for editors and for loading each on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
