"""What all the values in a column of one file show about its type.

Nothing is decided block by block: a leading zero or a decimal comma may come in the last row.
"""

from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from saekit.inputs.reading import cells
from saekit.inputs.reading.cells import matches

EXACT_DIGITS = 15  # float64 holds every whole number of this length
_EXAMPLES = 6
_DOTTED = r"^[1-9][0-9]{0,2}\.[1-9][0-9]?$"

# Traits of numbers written as text. The evidence keeps one example of each that it meets.
_TRAITS = {
    "padded": cells.PADDED,
    "long": rf"^-?[0-9]{{{EXACT_DIGITS + 1},}}$",
    ".": r"\.",
    ",": ",",
    "power": "[eEIi]",
    "unmarked": "^-?[1-9][0-9]{0,2}$",
    "round_thousands": r"^-?[1-9][0-9]{0,2}\.[0-9]{2}0$",
    "shortened": r"^[1-9](?:[.,][0-9]{1,5})?E\+1[1-9]$",
}


@dataclass
class Evidence:
    """Counts and examples, gathered a block at a time."""

    written_by_us: bool = False  # a sheet's true numbers, which we wrote with a decimal point
    missing: bool = False
    numbers: int = 0
    flags: int = 0
    words: int = 0
    word_examples: list[str] = field(default_factory=list)
    dotted: set[str] | None = field(default_factory=set)  # while all could be codes like 3.10
    traits: dict[str, str] = field(default_factory=dict)
    stored_as_text: bool = False
    other: bool = False  # dates and the like, which pass through unchanged
    fractional: bool = False
    largest: float = 0
    single_precision: bool = False
    labelled: set[float] = field(default_factory=set)
    unlabelled: bool = False

    def add(self, values: pa.Array, parse_text: bool, labels: dict[float, str]) -> None:
        """Take in a block of the column."""
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        self.missing |= values.null_count > 0
        if pa.types.is_null(values.type) or len(values) == values.null_count:
            return
        if is_text(values.type):
            if not parse_text:
                self.stored_as_text = True
            elif not self._add_plain_numbers(values):
                self._add_any_text(values)
        elif pa.types.is_boolean(values.type):
            self.flags += len(values) - values.null_count
        elif is_number(values.type):
            self._add_stored_numbers(values.drop_null(), labels)
        else:
            self.other = True

    def _add_stored_numbers(self, values: pa.Array, labels: dict[float, str]) -> None:
        self.numbers += len(values)
        low, high = (abs(end.as_py()) for end in pc.min_max(values).values())
        self.largest = max(self.largest, low, high)
        if pa.types.is_floating(values.type):
            self.single_precision |= values.type == pa.float32()
            self.fractional = (
                self.fractional
                or self.largest > 2**53
                or pc.any(pc.not_equal(pc.floor(values), values)).as_py()
            )
        elif pa.types.is_decimal(values.type):
            self.fractional |= values.type.scale > 0
        if labels:
            known = pa.array(list(labels), pa.float64())
            reals = values.cast(pa.float64(), safe=False)
            found = reals.filter(pc.is_in(reals, known))
            self.labelled.update(found.unique().to_pylist())
            self.unlabelled |= len(found) < len(values)

    def _add_plain_numbers(self, texts: pa.Array) -> bool:
        """The quick way through a block that is like the earlier ones; False if it is not."""
        if self.words or not self.numbers or self.dotted:
            return False
        lengths = pc.binary_length(texts)
        zero_first = pc.and_(pc.starts_with(texts, "0"), pc.greater(lengths, 1))
        padded = zero_first.true_count > pc.starts_with(texts, "0.").true_count
        if padded and "padded" not in self.traits:
            return False
        filled = pc.greater(lengths, 0)
        if pc.ascii_is_decimal(texts).true_count == filled.true_count:
            if (pc.max(lengths).as_py() or 0) > EXACT_DIGITS:
                return False
            if pc.and_(filled, pc.less(lengths, 4)).true_count:
                self.traits.setdefault("unmarked", "")
        elif (
            not {"only .", "."} <= self.traits.keys() or plain_numbers(texts, pa.float64()) is None
        ):
            return False
        self.numbers += filled.true_count
        self.missing |= filled.true_count < len(texts)
        return True

    def _add_any_text(self, texts: pa.Array) -> None:
        distinct, counts = pc.value_counts(texts.drop_null()).flatten()
        distinct = cells.tidy_all(distinct)
        point, comma = (matches(distinct, cells.NUMBER[mark]) for mark in ".,")
        number = pc.or_(point, comma)
        self.numbers += _total(counts, number)
        self._keep("only .", distinct.filter(pc.and_not(point, comma)))
        self._keep("only ,", distinct.filter(pc.and_not(comma, point)))
        numbers = distinct.filter(number)
        if self.dotted is not None:
            all_dotted = matches(numbers, _DOTTED).true_count == len(numbers)
            self.dotted = self.dotted.union(numbers.to_pylist()) if all_dotted else None
        for trait, pattern in _TRAITS.items():
            if trait not in self.traits:
                self._keep(trait, numbers.filter(matches(numbers, pattern)))

        distinct, counts = (array.filter(pc.invert(number)) for array in (distinct, counts))
        blank = pc.or_(matches(distinct, cells.BLANK), matches(distinct, cells.BLANK_AMONG_NUMBERS))
        flag = matches(distinct, cells.FLAG)
        word = pc.invert(pc.or_(blank, flag))
        self.missing |= blank.true_count > 0
        self.flags += _total(counts, flag)
        self.words += _total(counts, word)
        words = distinct.filter(word)
        examples = dict.fromkeys([*self.word_examples, *words[:_EXAMPLES].to_pylist()])
        self.word_examples = list(examples)[:_EXAMPLES]
        self._keep("NA", distinct.filter(matches(distinct, "^(?:NA|NaN|nan|NULL|null|<NA>)$")))
        self._keep("total", words.filter(matches(words, cells.TOTAL)))
        self._keep("decorated", words.filter(matches(words, cells.DECORATED)))
        self._keep("prose", words.filter(pc.invert(matches(words, cells.DECORATED))))
        self._keep("not a code", words.filter(pc.invert(matches(words, "^[A-Z0-9]{1,3}$"))))

    def _keep(self, trait: str, examples: pa.Array) -> None:
        if len(examples):
            self.traits.setdefault(trait, examples[0].as_py())


def is_text(stored: pa.DataType) -> bool:
    """Whether Arrow holds text, plainly or through a dictionary."""
    if pa.types.is_dictionary(stored):
        stored = stored.value_type
    return pa.types.is_string(stored) or pa.types.is_large_string(stored)


def is_number(stored: pa.DataType) -> bool:
    """Whether Arrow holds numbers."""
    return (
        pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored)
    )


def plain_numbers(texts: pa.Array, to: pa.DataType) -> pa.Array | None:
    """The numbers, if all are written as programs write them, or are empty."""
    try:
        texts[:100].filter(pc.not_equal(texts[:100], "")).cast(to)  # failing in bulk is slow
        return cells.blank_where(texts, pc.equal(texts, "").fill_null(False)).cast(to)
    except pa.ArrowInvalid:
        return None


def _total(counts: pa.Array, mask: pa.Array) -> int:
    return pc.sum(counts.filter(mask), min_count=0).as_py()
