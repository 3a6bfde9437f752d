"""``python -m saekit``, for computers on which the ``saekit`` command is not on the PATH."""

import sys

from saekit.cli import main

if __name__ == "__main__":
    sys.exit(main())
