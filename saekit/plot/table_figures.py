"""What the figures of diagnostic tables share."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from saekit.errors import SaekitError, choose, listing
from saekit.plot.style import MUTED

MOST_NAMED = 45
_ROW_INCHES = 0.22


def require_table(table: object, maker: str, columns: Iterable[str]) -> pd.DataFrame:
    """Refuse anything but rows of the table that ``maker`` returns."""
    if not isinstance(table, pd.DataFrame):
        raise SaekitError(
            f"This figure draws the table that sae.{maker} returns; it was given a "
            f"{type(table).__name__}. Call sae.{maker} first."
        )
    if missing := [name for name in columns if name not in table]:
        raise SaekitError(
            f"This figure draws the table that sae.{maker} returns, and this one lacks "
            f"{listing(missing)}."
        )
    if table.empty:
        raise SaekitError("The table has no rows to draw.")
    return table.reset_index(drop=True)


def rows_of(table: pd.DataFrame, column: str, value: str | None, default: str = "") -> pd.DataFrame:
    """The rows with this value; else with the default, if present; else with the first value."""
    present = list(table[column].unique())
    if value is None:
        value = default if default in present else present[0]
    return table[table[column] == choose(column, value, present)]


def about(table: pd.DataFrame) -> str:
    """Such as ``headcount by province``."""
    return f"{table['indicator'].iloc[0]} by {table['level'].iloc[0]}"


def list_height(rows: int, margin: float = 0.9) -> float:
    """Inches for a figure with a labelled line per row."""
    return margin + _ROW_INCHES * max(rows, 3)


def label_rows(axes: Axes, labels: Sequence[str] | pd.Series | pd.Index) -> np.ndarray:
    """Name the rows from the top down, and return their positions."""
    position = np.arange(len(labels))
    axes.set_yticks(position, [_shortened(str(label)) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0, pad=6)
    return position


def _shortened(text: str, letters: int = 40) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


def mark(axes: Axes, value: float, *, dashed: bool = False) -> None:
    """An upright line of reference."""
    axes.axvline(value, color=MUTED, linewidth=0.8, ls=(0, (4, 3)) if dashed else "-", zorder=1.5)
