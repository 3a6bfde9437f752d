"""One progress bar for notebooks and terminals."""

import sys

from tqdm import tqdm


def progress_bar(total: int | None, label: str, enabled: bool = True) -> tqdm:
    """A text bar that appears only if the work takes more than a moment.

    Text, because a widget bar leaves an empty box in exported notebooks.
    """
    counts = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left" if total else "{n:,} {elapsed}"
    return tqdm(
        total=total,
        desc=label,
        bar_format="{desc}: " + counts,
        # A notebook paints the error stream pink, which reads as a warning.
        file=sys.stdout if "ipykernel" in sys.modules else None,
        delay=1.5,
        leave=False,
        disable=not enabled,
    )
