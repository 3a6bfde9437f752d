"""Text as Typst string literals. Nothing that a user wrote is ever pasted in as markup."""

import re

UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufe0f\ufeff]")
ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t"})


def literal(text: object) -> str:
    """A quoted Typst string."""
    return '"' + UNPRINTABLE.sub("", str(text)).translate(ESCAPES) + '"'


def array(items: list[str]) -> str:
    """A Typst array of expressions."""
    return "(" + "".join(f"{item}," for item in items) + ")"
