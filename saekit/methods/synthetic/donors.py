"""The inputs of weight reallocation: who may borrow which rows, and the controls to meet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from saekit.core.codes import factorize
from saekit.core.columns import find_column, has_column, numbers
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.data.areas import AREAS
from saekit.data.design import Floats, Ints
from saekit.data.neighbours import Neighbours, neighbour_matrix
from saekit.data.survey import SOURCE, Survey
from saekit.methods.synthetic.inputs import Inputs, group_of

MAX_PAIR_VALUES = 40_000_000  # pairs x controls


@dataclass(frozen=True, eq=False)
class Donors:
    """The pairs of a survey row and an area that may borrow it, sorted by row."""

    row: Ints
    area: Ints
    pool: Ints  # of each area; a pool is a set of areas linked by borrowing
    overlapping: bool  # whether some area may borrow only part of its pool's sample

    @classmethod
    def link(
        cls,
        inputs: Inputs,
        home: Ints,
        neighbours: str | Neighbours | None,
        boundaries: Any,
        controls: int,
    ) -> "Donors":
        count, inhabited = len(inputs.table.codes), inputs.population > 0
        if boundaries is None and (neighbours is None or isinstance(neighbours, str)):
            group = group_of(inputs.table.grouped_by(neighbours))
            _require_room(np.bincount(group)[group[home]].sum(), controls)
            member = sparse.eye_array(group.max() + 1, format="csr")[group]
            lends = member[home] @ member.T
        else:
            given: Any = neighbours
            borrows = neighbour_matrix(
                inputs.table.codes, area=inputs.table.area, boundaries=boundaries, neighbours=given
            )
            borrows = borrows + sparse.eye_array(count)
            if boundaries is not None:
                borrows = _reach_some_sample(borrows, home, inputs.table.codes)
            lends_to = sparse.csr_array(borrows.T)
            _require_room(np.diff(lends_to.indptr)[home].sum(), controls)
            lends = lends_to[home]
        row, area = (np.asarray(x, dtype=np.intp) for x in sparse.csr_array(lends).nonzero())
        row, area = row[inhabited[area]], area[inhabited[area]]
        donors = np.bincount(area, minlength=count)
        if (alone := inhabited & (donors == 0)).any():
            raise SaekitError(
                f"There is no sample in or around {counted(alone.sum(), 'area')}: "
                f"{listing(inputs.table.codes[alone])}. Let them borrow more widely, with "
                "neighbours=."
            )
        links = sparse.csr_array((np.ones(len(row)), (home[row], area)), shape=(count, count))
        pool = connected_components(links, directed=False)[1].astype(np.intp)
        pooled = np.bincount(pool[home], minlength=count)[pool]
        return cls(row, area, pool, bool((donors < pooled).any()))


def _reach_some_sample(touches: Any, home: Ints, codes: Any) -> Any:
    """Widen, ring by ring, the neighbourhoods that hold no sample."""
    sampled, borrows = np.bincount(home, minlength=len(codes)), touches
    if (empty := borrows @ sampled == 0).any():
        note(
            f"No sampled area touches {listing(codes[empty])}, so they borrow from the nearest "
            "ring of areas that holds a sample.",
            code="borrows_from_ring",
            count=int(empty.sum()),
        )
    while True:
        empty = sparse.diags_array((borrows @ sampled == 0).astype(float))
        wider = borrows + empty @ borrows @ touches
        if wider.nnz == borrows.nnz:
            return borrows
        borrows = wider


def _require_room(pairs: int, controls: int) -> None:
    if pairs * controls > MAX_PAIR_VALUES:
        raise SaekitError(
            f"Sharing the rows among so many areas makes {pairs:,} weights, too many to hold. "
            "Let areas borrow within smaller groups, such as neighbours='province'."
        )


@dataclass(frozen=True, eq=False)
class Controls:
    """The controls, standardised, after a first column of ones for the population."""

    names: list[str]
    x: Floats
    known: Floats | None  # areas by controls; None when the survey supplies the totals
    home: Ints
    count: int

    @classmethod
    def read(
        cls,
        inputs: Inputs,
        donors: Donors,
        columns: Sequence[str],
        control_values: str,
    ) -> "Controls":
        home, population = inputs.require_home("reallocate"), inputs.population
        unsampled = (np.bincount(home, minlength=len(population)) == 0) & (population > 0)
        if control_values == "survey" and unsampled.any():
            raise SaekitError(
                f"control_values='survey' needs a sample in every area, and there is none in "
                f"{listing(inputs.table.codes[unsampled])}. Give known means or totals instead."
            )
        names, x, known = ["population"], [np.ones(len(home))], [population]
        for name, values, is_category in _numeric_controls(inputs.survey, columns):
            standard = (values - values.mean()) / (values.std() or 1)
            if np.linalg.matrix_rank(np.column_stack([*x, standard]), rtol=1e-9) == len(x):
                if not is_category:
                    note(
                        f"The control '{name}' follows from the others and was left out.",
                        code="control_redundant",
                        column=name,
                    )
                elif control_values != "survey" and has_column(inputs.table.frame.columns, name):
                    slopes = np.linalg.lstsq(np.column_stack(x), values)[0]
                    _compare_category(name, np.column_stack(known) @ slopes, inputs, control_values)
                continue
            names.append(name)
            x.append(standard)
            if control_values != "survey":
                totals = numbers(inputs.table.frame, name, AREAS) * (
                    population if control_values == "means" else 1
                )
                _require_within_reach(name, values, totals, inputs, donors, control_values)
                standard_totals = (totals - values.mean() * population) / values.std()
                known.append(np.where(population > 0, standard_totals, 0.0))
        totals_known = None if control_values == "survey" else np.column_stack(known)
        return cls(names, np.column_stack(x), totals_known, home, len(population))

    def totals(self, weights: Floats) -> Floats:
        """Each area's totals; if the survey supplies them, under these weights."""
        if self.known is not None:
            return self.known
        return np.column_stack([np.bincount(self.home, weights * x, self.count) for x in self.x.T])


def _numeric_controls(survey: Survey, columns: Sequence[str]) -> list[tuple[str, Floats, bool]]:
    """Each control's name and values, with a 0/1 control for each category of a text column."""
    controls = []
    for name in columns:
        if pd.api.types.is_numeric_dtype(survey.data[find_column(survey.data, name, SOURCE)]):
            controls.append((name, numbers(survey.data, name, SOURCE), False))
        else:
            index, labels = factorize(survey.data, name, SOURCE)
            controls += [(f"{name}_{x}", 1.0 * (index == i), True) for i, x in enumerate(labels)]
    return controls


def _compare_category(name: str, implied: Floats, inputs: Inputs, given_as: str) -> None:
    """A redundant category gets whatever the other controls leave, not what the table gives it."""
    population = inputs.population
    given = numbers(inputs.table.frame, name, AREAS) * (population if given_as == "means" else 1)
    off = np.flatnonzero((population > 0) & (np.abs(given - implied) > 0.02 * population))
    if off.size:
        first = off[0]
        warn(
            f"The control '{name}' is not met in {counted(off.size, 'area')}: "
            f"{listing(inputs.table.codes[off])}. The first has a share of "
            f"{given[first] / population[first]:.3g} in {AREAS}, but the other controls leave "
            f"{implied[first] / population[first]:.3g}, which was used. Check that the categories "
            "add up to the population, and merge any that the survey lacks with a similar one.",
            code="control_not_met",
            column=name,
            count=int(off.size),
        )


def _require_within_reach(
    name: str, values: Floats, totals: Floats, inputs: Inputs, donors: Donors, given_as: str
) -> None:
    """No weights can give a mean outside the range of an area's donors."""
    population = inputs.population
    low, high = np.full(len(population), np.inf), np.full(len(population), -np.inf)
    np.minimum.at(low, donors.area, values[donors.row])
    np.maximum.at(high, donors.area, values[donors.row])
    mean, slack = totals / np.where(population > 0, population, 1), 1e-10 * values.std()
    beyond = np.flatnonzero((population > 0) & ((mean < low - slack) | (mean > high + slack)))
    if beyond.size:
        first = beyond[0]
        raise SaekitError(
            f"The control '{name}' is out of reach in {counted(beyond.size, 'area')}: "
            f"{listing(inputs.table.codes[beyond])}. The first needs a mean of "
            f"{mean[first]:,.6g}, but the rows that it may borrow run from {low[first]:,.6g} to "
            f"{high[first]:,.6g}. Check the units and that the table holds {given_as} "
            "(control_values); otherwise drop the control or give more neighbours."
        )
