"""One estimation over a census: read it once, then work through its areas as often as needed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL, factorize, hierarchy
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitError, counted, warn
from saekit.core.runtime import progress_bar
from saekit.methods.census.engine.executors import Workers, workers_for
from saekit.methods.census.engine.grouping import SOURCE, Block, GroupedCensus, Reading
from saekit.methods.census.engine.households import Measures, Records
from saekit.methods.census.engine.simulation import random_stream, simulated_people, statistics
from saekit.methods.census.scenario import Scenario
from saekit.methods.nested.transforms import Transform

T = TypeVar("T")
Key = TypeVar("Key")
Values = dict[str, np.ndarray]  # for each indicator, groups by replicates
ScenarioOf = Callable[[Block], Scenario]
# Gini and median hold whole populations, at 8 bytes a household: this many households at a time.
_HELD_HOUSEHOLDS = 40_000_000


@dataclass(frozen=True, eq=False)
class Prediction:
    """Estimates by group, and their simulated errors as groups by replicates."""

    estimates: Values
    errors: Values | None
    covariate_sums: np.ndarray  # areas by columns, weighted by household size
    poor: np.ndarray | None = None  # simulations by classes


@dataclass(frozen=True, eq=False)
class Run:
    """A census that has been read, and the means to work on it."""

    census: GroupedCensus
    levels: Levels
    indicators: tuple[Indicator, ...]
    measures: Measures
    workers: Workers
    seed: int
    progress: bool

    @property
    def distributional(self) -> list[Indicator]:
        """The indicators that are not sums over households."""
        return [indicator for indicator in self.indicators if not indicator.additive]

    def stream(self, purpose: str, block: Block) -> np.random.Generator:
        return random_stream(self.seed, purpose, block.code, block.part)

    def each_block(
        self, task: Callable[[Block, Records], Callable[[], T]], label: str | None
    ) -> Iterator[tuple[Block, T]]:
        """Run the task made for each block on the workers."""
        tasks = ((block, block.rows, task(block, own)) for block, own in self.census.records())
        return self._work_through(tasks, label)

    def each_batch(self, task: Callable[[Records], T], label: str) -> Iterator[T]:
        """Run the task on batches of whole areas."""
        tasks = ((None, own.words.shape[1], partial(task, own)) for own in self.census.batches())
        return (result for _, result in self._work_through(tasks, label))

    def _work_through(
        self, tasks: Iterable[tuple[Key, int, Callable[[], T]]], label: str | None
    ) -> Iterator[tuple[Key, T]]:
        """Each task's key and result. The number beside a task is its rows, for the bar."""
        started: deque[tuple[Key, int]] = deque()

        def calls() -> Iterator[Callable[[], T]]:
            for key, rows, call in tasks:
                started.append((key, rows))
                yield call

        total = int(self.census.area_rows.sum())
        with progress_bar(total, label or "", self.progress and bool(label)) as bar:
            for result in self.workers.map(calls()):
                key, rows = started.popleft()
                bar.update(rows)
                yield key, result

    def empty_sums(self, replicates: int) -> np.ndarray:
        """Room for measures by cells by replicates."""
        return np.zeros((len(self.measures), len(self.census.cell_people), replicates))

    def additive(self, sums: np.ndarray) -> Values:
        return self.levels.values(sums, self.measures, self.indicators)

    def distributions(self, scenario_of: ScenarioOf, count: int, purpose: str) -> Values:
        """The distributional indicators in each of ``count`` simulated populations."""
        indicators = self.distributional
        if not indicators:
            return {}
        values = np.empty((len(indicators), len(self.levels.groups), count))
        step = max(_HELD_HOUSEHOLDS // int(self.census.area_rows.sum()), 1)
        groups = range(len(self.levels.groups))[::-1]  # the largest first
        label = f"Simulating {', '.join(indicator.name for indicator in indicators)} ({purpose})"
        # Whole populations are gathered here, so sorting them elsewhere would only move them again.
        with workers_for(None) as local, progress_bar(count, label, self.progress) as bar:
            for start in range(0, count, step):
                chosen = slice(start, min(start + step, count))
                cells = self._populations(scenario_of, chosen, purpose)
                members = ([cells[cell] for cell in self.levels.cells_of(g)] for g in groups)
                tasks = (partial(statistics, own, indicators) for own in members)
                for group, result in zip(groups, local.map(tasks), strict=True):
                    values[:, group, chosen] = result
                bar.update(chosen.stop - start)
                cells.clear()
        return {indicator.name: rows for indicator, rows in zip(indicators, values, strict=True)}

    def _populations(
        self, scenario_of: ScenarioOf, chosen: slice, purpose: str
    ) -> dict[int, np.ndarray]:
        def task(block: Block, records: Records) -> Callable[[], list[np.ndarray]]:
            scenario = scenario_of(block).replicates(np.arange(chosen.start, chosen.stop))
            rng = self.stream(f"{purpose} from {chosen.start}", block)
            return partial(simulated_people, records, scenario, self.measures.transform, rng)

        cells: dict[int, np.ndarray] = {}
        for block, people in self.each_block(task, None):
            cells.update(enumerate(people, start=block.cells.start))
        return cells


@contextmanager
def open_run(
    reading: Reading,
    chunks: Iterable[pd.DataFrame],
    rows: int | None,
    *,
    indicators: Sequence[Indicator],
    transform: Transform,
    seed: int,
    executor: Any,
    progress: bool,
) -> Iterator[Run]:
    """Read the census. Its temporary copy and the threads go when the block ends, however."""
    with workers_for(executor) as workers, closing(GroupedCensus(reading)) as census:
        with progress_bar(rows, "Reading the census", progress) as bar:
            for count in census.read(chunks):
                bar.update(count)
        measures = Measures.needed_for(indicators, transform)
        for line in measures.orders:
            lowest = census.line_ranges[line][0] if isinstance(line, str) else line
            if transform.kind != "identity" and lowest + transform.shift <= 0:
                raise SaekitError(
                    f"The poverty line ({line}) plus the model's shift ({transform.shift:g}) is "
                    "not positive, so the model can place nobody below it. Check the line's unit, "
                    "or give nested_error another shift."
                )
        yield Run(census, Levels(census), tuple(indicators), measures, workers, seed, progress)


def refit_all(refit: Callable[[int], T], count: int, progress: bool) -> list[T]:
    """The bootstrap refits that succeed. Those that do not are counted and reported."""
    fits, failures = [], []
    with progress_bar(count, "Refitting the model", progress) as bar:
        for replicate in range(count):
            try:
                fits.append(refit(replicate))
            except (SaekitError, np.linalg.LinAlgError) as error:
                failures.append(str(error))
            bar.update()
    if failures:
        report = f"{len(failures):,} of {counted(count, 'bootstrap refit')} failed. {failures[0]}"
        if len(fits) < max(count / 2, 2):
            raise SaekitError(f"{report} Simplify the model, or fit it by another method.")
        warn(f"{report} The errors come from the other {len(fits):,}.")
    return fits


class Levels:
    """Every area, then the groups of each level, then the country; each a set of cells."""

    def __init__(self, census: GroupedCensus) -> None:
        reading, cells = census.reading, census.cell_codes
        self.hierarchy = hierarchy(cells, reading.area, reading.levels, SOURCE)
        groupings = {
            name: factorize(cells, name, SOURCE) for name in (reading.area, *reading.levels)
        }
        groupings[NATIONAL] = (np.zeros(len(cells), dtype=int), np.array([NATIONAL]))
        self.groups = pd.DataFrame(
            [(level, code) for level, (_, codes) in groupings.items() for code in codes],
            columns=["level", "area"],
        )
        cell = np.arange(len(cells))
        self.membership = sparse.vstack(
            [
                sparse.csr_array((np.ones(len(cell)), (index, cell)))
                for index, _ in groupings.values()
            ]
        ).tocsr()
        self.people: np.ndarray = self.membership @ census.cell_people

    def cells_of(self, group: int) -> np.ndarray:
        return self.membership.indices[slice(*self.membership.indptr[group : group + 2])]

    def values(
        self, sums: np.ndarray, measures: Measures, indicators: Sequence[Indicator]
    ) -> dict[str, np.ndarray]:
        """Each additive indicator as groups by replicates, from measures by cells by replicates."""
        return {
            indicator.name: (self.membership @ sums[measures.position(indicator)])
            / (1 if indicator.summed else self.people[:, None])
            for indicator in indicators
            if indicator.additive
        }
