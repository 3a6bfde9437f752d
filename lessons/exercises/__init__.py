"""Checks for the lessons' exercises: ``from exercises import check``.

The answers are in this folder, a file per lesson. Try the hint in the lesson first.
"""

from .checking import check

__all__ = ["check"]
