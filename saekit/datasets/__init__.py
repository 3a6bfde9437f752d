"""Data to learn on: a fictional country whose truth is known, and a few real data sets.

Everything about the country, Kelamora, is synthetic. `milk`, `corn_soy`, `georgia` and
`published` come from real sources.
"""

from saekit.datasets._country import (
    CHILD_FORMULA,
    COUNTRY,
    DESIGN,
    FORMULA,
    areas,
    boundaries,
    census,
    children,
    draw_survey,
    population,
    survey,
    truth,
)
from saekit.datasets._files import path
from saekit.datasets._raw import write_raw
from saekit.datasets._real import corn_soy, georgia, milk, published

__all__ = [
    "CHILD_FORMULA",
    "COUNTRY",
    "DESIGN",
    "FORMULA",
    "areas",
    "boundaries",
    "census",
    "children",
    "corn_soy",
    "draw_survey",
    "georgia",
    "milk",
    "path",
    "population",
    "published",
    "survey",
    "truth",
    "write_raw",
]


def __dir__() -> list[str]:
    return list(__all__)
