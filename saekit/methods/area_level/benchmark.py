"""Benchmarking: adjusting small area estimates so that they add up to trusted larger figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from saekit.core.codes import NATIONAL, match_codes
from saekit.core.columns import has_column
from saekit.core.estimates import SUMMED, Estimates, assemble, labels_of, require_estimates
from saekit.core.messages import SaekitError, counted, listing, note, warn
from saekit.core.options import choose
from saekit.core.origin import recorded
from saekit.data.tables import as_frame
from saekit.methods.area_level.prediction import Groups
from saekit.methods.area_level.table import SOURCE, read_areas
from saekit.methods.area_level.targets import Targets, partner_of, read_targets

METHODS = ("ratio", "difference", "mse_weighted")
LARGE_GAP = 3  # standard errors
CANCELLING = 1.5  # the mean size of the estimates over the size of their mean


@dataclass(frozen=True)
class Country:
    """The small areas: their codes at every level, and their populations (NaN if unknown)."""

    area: str
    nesting: pd.DataFrame
    population: np.ndarray

    @property
    def codes(self) -> np.ndarray:
        return self.nesting[self.area].to_numpy(object)

    def groups(self, levels: Sequence[str]) -> Groups:
        return Groups.of(self.nesting, list(levels))


@dataclass(frozen=True)
class Adjustment:
    """How the areas of one indicator move."""

    change: np.ndarray
    doubt: sparse.csr_array  # areas by targets: the error that each target passes on

    def scaled(self, factor: np.ndarray) -> "Adjustment":
        return Adjustment(self.change * factor, sparse.csr_array(self.doubt * factor[:, None]))


@recorded
def benchmark(
    estimates: Estimates,
    targets: Estimates | pd.DataFrame | dict | float,
    *,
    method: str = "ratio",
    level: str | None = None,
    indicators: str | Sequence[str] | None = None,
    areas: pd.DataFrame | None = None,
    population: str | None = None,
) -> Estimates:
    """Adjust estimates so that they agree with published figures for larger areas.

    Parameters
    ----------
    estimates
        Any estimates, before values are withheld.
    targets
        Direct estimates; a national figure; a dictionary from the codes of ``level`` to their
        figures; or a table with a column of those codes and a column named after each
        indicator (or one called ``target``, and optionally ``se``).
    method
        ``"ratio"`` multiplies the areas of a larger area by one factor, ``"difference"`` adds
        one amount to their rates or means, and ``"mse_weighted"`` moves the less certain areas
        more.
    level
        The level at which to agree. The default is the finest level of ``targets`` if that lies
        above the estimates' areas, and otherwise the nation.
    indicators
        The indicators to adjust. By default, all that have a target and can be added up. The
        number of poor follows the headcount, and the total the mean, or the other way round.
    areas, population
        Only if the estimates lack them: a table with a row per area, holding the codes of
        ``level`` and the column of populations that ``population`` names.

    Returns
    -------
    Estimates
        Every level is adjusted. Each MSE grows by the square of the adjustment, or by what the
        target's own error passes on if that is more. ``.details["benchmark"]`` has each target
        and the figure it replaced.
    """
    choose("method", method, METHODS)
    if require_estimates(estimates).rule.withhold:
        raise SaekitError(
            "Estimates with withheld values cannot be added up. Benchmark them before release()."
        )
    extra = None if areas is None else as_frame(areas)
    wanted = read_targets(estimates, targets, level, indicators, extra)
    country = _country(estimates, wanted.level, extra, population)

    rows, replicates = estimates.table, estimates.replicates
    rows["exact"] = rows["se"] == 0
    if population is not None:
        _check_populations(rows, country)
    before = rows.copy()
    reports, adjustments = [], {}
    for name in wanted.figures:
        adjustments[name], report = _adjustment(estimates, country, wanted, name, method)
        reports.append(report)
        if partner := partner_of(estimates, name):
            _require_population(country, name)
            people = country.population
            per_head = np.divide(1, people, out=np.zeros(len(people)), where=people > 0)
            factor = per_head if estimates.kinds[name] in SUMMED else people
            adjustments[partner] = adjustments[name].scaled(factor)
    for name, adjustment in adjustments.items():
        _apply(rows, country, name, estimates.kinds[name], adjustment)

    note(
        f"{listing(adjustments, 12)}: benchmarked by the {method} method at the level "
        f"'{wanted.level}', and the errors widened to allow for the adjustment."
    )
    if left := [name for name in estimates.indicators if name not in adjustments]:
        note(f"Not benchmarked, and so unchanged: {listing(left, 12)}.")
    if estimates.provenance.get("method") == "spree":
        note("Each category was benchmarked on its own, so an area's shares may not add up to 1.")
    if estimates.pseudo_census is not None:
        note("The pseudo-census is not benchmarked; it stays with the original estimates.")
    details = estimates.details | {"benchmark": pd.concat(reports, ignore_index=True)}
    if details.pop("change", None) is not None:
        note("The table of changes over time is not benchmarked; it stays with the original.")
    provenance = estimates.provenance
    result = assemble(
        _with_intervals(rows, before),
        method="benchmark",
        area=estimates.area,
        kinds=estimates.kinds,
        se_includes=f"{provenance['se_includes']}; and the adjustment to the benchmarks",
        se_omits=provenance["se_omits"]
        + ("" if wanted.have_errors else "; and any error in the benchmarks"),
        model=estimates.model,
        details=details,
        replicates=None if replicates is None else _carried(replicates.to_numpy(), rows, before),
        hierarchy=estimates.hierarchy,
    )
    return result.release(**vars(estimates.rule))


def _country(
    estimates: Estimates, level: str, areas: pd.DataFrame | None, population: str | None
) -> Country:
    area, finest = estimates.area, estimates.select()
    codes = finest.index.to_numpy(object)
    nesting = estimates.hierarchy.set_index(area).reindex(codes).rename_axis(area).reset_index()
    counts = finest["population"].to_numpy(float)
    # A level of the estimates that their hierarchy lacks cuts across the areas. A column of that
    # name in the table of areas is something else, such as the share that is urban.
    if level != NATIONAL and level not in nesting and level in estimates.levels:
        raise SaekitError(
            f"'{level}' cuts across areas, so it cannot be benchmarked to. Choose a level that "
            "contains the areas whole, or the nation."
        )
    lacking = [] if level == NATIONAL or level in nesting else [level]
    if areas is None and population is not None:
        raise SaekitError("population names a column of a table of areas. Pass that as areas=.")
    if areas is not None:
        found = [name for name in lacking if has_column(areas.columns, name)]
        if not found and population is None:
            raise SaekitError("areas would add nothing. Leave it out, or give population= too.")
        table = read_areas(areas, area, found, population)
        at = match_codes(
            codes,
            table.codes,
            column=area,
            source="the estimates",
            reference_source=SOURCE,
            labels=labels_of(area, estimates),
        )
        if len(at) < len(table.codes):
            absent = ~np.isin(np.arange(len(table.codes)), at)
            raise SaekitError(
                f"There is no estimate for {table.some(absent)} of {SOURCE}, so the others cannot "
                "add up to the targets. Estimate every area first, with a model."
            )
        for name in table.hierarchy.columns[1:]:
            nesting[name] = table.hierarchy[name].to_numpy()[at]
        counts = counts if table.population is None else table.population[at]
    if level != NATIONAL and level not in nesting:
        raise SaekitError(
            f"The estimates do not say which '{level}' each area lies in. Make them with "
            f"levels=['{level}'], or pass a table with both columns as areas=. A grouping that "
            "cuts across areas cannot be benchmarked to."
        )
    return Country(area, nesting, counts)


def _check_populations(rows: pd.DataFrame, country: Country) -> None:
    """Other populations would leave the estimates' own higher levels out of step."""
    own = rows[rows["level"] == country.area].drop_duplicates("area").set_index("area")
    known = own["population"].reindex(country.codes).to_numpy(float)
    if (np.abs(known - country.population) > 1e-9 * known).any():
        raise SaekitError(
            "The estimates already have populations, and those in the table of areas differ. "
            "Leave population out, or make the estimates again with the new figures."
        )


def _require_population(country: Country, indicator: str) -> None:
    if np.isnan(country.population).any():
        raise SaekitError(
            f"Adding up '{indicator}' needs the areas' populations, which the estimates lack. "
            "Give the estimator population=, or pass areas= and population= here."
        )


def _adjustment(
    estimates: Estimates, country: Country, targets: Targets, name: str, method: str
) -> tuple[Adjustment, pd.DataFrame]:
    """Share out the gap between each target and the sum of its areas."""
    kind, groups = estimates.kinds[name], country.groups([targets.level])
    if kind not in SUMMED:
        _require_population(country, name)
    own = estimates.select(name).reindex(country.codes)
    counts = country.population != 0
    estimate = np.where(counts, own["estimate"], 0)
    mse = np.where(counts, own["se"] ** 2, 0)
    _refuse_blanks(country, np.isnan(estimate), f"'{name}' has no estimate", "Use a model first")
    weights = groups.weights(kind, country.population)
    target, target_se = targets.for_groups(name, groups.code)
    total = weights @ estimate
    gap = np.nan_to_num(target - total)

    # A total is a rate times the population, so both kinds give the same benchmarked rates.
    size = np.nan_to_num(country.population, nan=1) if kind in SUMMED else counts.astype(float)
    if method == "mse_weighted":
        _refuse_blanks(country, np.isnan(mse), f"'{name}' has no error", "Use method='ratio'")
        key = np.divide(mse, size, out=np.zeros(len(mse)), where=size > 0)
    else:
        key = estimate if method == "ratio" else size
    capacity = weights @ key
    stuck = (gap != 0) & (capacity == 0)
    if method == "ratio":
        stuck |= target * total < 0
    if stuck.any():
        raise SaekitError(
            f"method='{method}' cannot bring '{name}' to its target in "
            f"{listing(groups.code[stuck])}: there is nothing to scale, or the signs differ. "
            "Use method='difference'."
        )
    if method == "ratio":
        _question_mixed_signs(name, groups, gap, total, weights @ np.abs(estimate))
    inverse = np.divide(1, capacity, out=np.zeros(len(gap)), where=np.abs(capacity) > 0)
    shares = sparse.csr_array(groups.members.T * key[:, None] * inverse)

    total_mse = weights.power(2) @ np.nan_to_num(mse)
    if targets.level in estimates.levels:
        stated = estimates.select(name, targets.level)["se"].reindex(groups.code).to_numpy()
        total_mse = np.where(np.isnan(stated), total_mse, stated**2)
    _question_large_gaps(name, groups, gap, total, np.sqrt(total_mse + target_se**2))
    # A model's sum is a best predictor, so a direct target is that sum plus independent noise.
    noise = np.sqrt(np.maximum(target_se**2 - total_mse, 0))
    report = {"level": targets.level, "area": groups.code, "indicator": name, "before": total}
    report |= {"target": target, "target_se": np.where(target_se > 0, target_se, np.nan)}
    return Adjustment(shares @ gap, sparse.csr_array(shares * noise)), pd.DataFrame(report)


def _refuse_blanks(country: Country, blank: np.ndarray, fact: str, remedy: str) -> None:
    if blank.any():
        where = f"{counted(blank.sum(), 'area')} ({listing(country.codes[blank])})"
        raise SaekitError(f"{fact} in {where}, so the gap cannot be shared out. {remedy}.")


def _question_mixed_signs(
    name: str, groups: Groups, gap: np.ndarray, total: np.ndarray, magnitude: np.ndarray
) -> None:
    mixed = (gap != 0) & (magnitude > CANCELLING * np.abs(total))
    if mixed.any():
        warn(
            f"'{name}' has both positive and negative estimates in {listing(groups.code[mixed])}. "
            "One factor moves them in opposite directions, and by far more than the gap. Use "
            "method='difference'."
        )


def _question_large_gaps(
    name: str, groups: Groups, gap: np.ndarray, total: np.ndarray, se: np.ndarray
) -> None:
    large = (np.abs(gap) > LARGE_GAP * se) & (np.abs(gap) > 0.1 * np.abs(total))
    if large.any():
        warn(
            f"The target for '{name}' in {listing(groups.code[large])} is over a tenth and over "
            f"{LARGE_GAP} standard errors away from the estimates. Check that both have the same "
            "units, year and definition; if so, revise the model, which benchmarking cannot mend."
        )


def _apply(
    rows: pd.DataFrame, country: Country, name: str, kind: str, adjustment: Adjustment
) -> None:
    """Move one indicator's rows at every level, in place."""
    mine = rows["indicator"] == name
    for level in rows.loc[mine, "level"].unique():
        here = mine & (rows["level"] == level)
        if level != NATIONAL and level not in country.nesting:
            warn(
                f"'{level}' cuts across the areas, so its figures could not be benchmarked and no "
                "longer add up to the others."
            )
            continue
        groups = country.groups([level])
        at = pd.Index(groups.code).get_indexer(rows.loc[here, "area"])
        weights = groups.weights(kind, country.population)[at]
        change = np.nan_to_num(weights @ adjustment.change)
        passed_on = np.nan_to_num((weights @ adjustment.doubt).power(2).sum(axis=1))
        rows.loc[here, "estimate"] += change
        rows.loc[here, "se"] = np.sqrt(rows.loc[here, "se"] ** 2 + np.maximum(change**2, passed_on))
        methods = rows.loc[here, "method"].str.removesuffix(", benchmarked")
        rows.loc[here, "method"] = methods + ", benchmarked"


def _stretch(rows: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """The factor by which each error grew."""
    return (rows["se"] / before["se"].where(before["se"] > 0)).fillna(1).to_numpy()


def _with_intervals(rows: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """Carry each interval's shape over, since it may come from a transform or a t distribution."""
    moved = (rows["estimate"] != before["estimate"]) | (rows["se"] != before["se"])
    limits = {}
    for side in ("lower", "upper"):
        reach = (before[side] - before["estimate"]) * _stretch(rows, before)
        limits[side] = (rows["estimate"] + reach).where(before["se"] > 0).where(moved, before[side])
    return rows.assign(**limits)


def _carried(replicates: np.ndarray, rows: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """The replicates, moved with their estimates and spread to match the new errors."""
    errors = before["estimate"].to_numpy()[:, None] - replicates
    return rows["estimate"].to_numpy()[:, None] - errors * _stretch(rows, before)[:, None]
