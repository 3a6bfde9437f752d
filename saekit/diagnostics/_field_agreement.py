"""Local informants' ranking of areas against that of the estimates (Isidro 2010, chapter 8)."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import stats

from saekit.core.codes import match_codes, natural_order, unique_codes
from saekit.core.estimates import Estimates, indicator_of, labels_of
from saekit.core.indicators import Indicator
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.options import choose, is_number, whole_number
from saekit.core.resampling import random_stream
from saekit.diagnostics._read_field_forms import OVERALL
from saekit.diagnostics._results import correlation, rank_correlation, replicates_of

RANKINGS = ("overall", "indicator")
_ANSWER_COLUMNS = {
    "group",
    "areas_in_group",
    "informant",
    "area",
    "name",
    "note",
    "item",
    "kind",
    "value",
    "change",
}
_PERMUTE_BELOW = 10

Methods: TypeAlias = Estimates | pd.Series | Mapping[str, Estimates | pd.Series]


class _Method(NamedTuple):
    """One set of estimates, for the areas that informants rated."""

    estimate: pd.Series
    sign: int  # times the estimate, high is poor
    draws: pd.DataFrame | None


def informant_ranks(answers: pd.DataFrame) -> pd.DataFrame:
    """Each informant's rank of each area, overall and averaged over the other items."""
    if not isinstance(answers, pd.DataFrame) or not set(answers.columns) >= _ANSWER_COLUMNS:
        raise SaekitError("Pass the table that sae.diagnostics.read_field_forms returns.")
    rated = answers.dropna(subset="value")
    rated = rated.assign(order=rated["value"].where(rated["kind"] == "rank", -rated["value"]))
    lists = rated.groupby(["group", "informant", "item"])["order"]
    count, size = lists.transform("size"), rated["areas_in_group"]
    # A partial list is stretched over the whole range, so that its mean is that of a full one.
    rated = rated.assign(
        rank=0.5 + size * (lists.rank() - 0.5) / count,
        ranking=np.where(rated["item"] == OVERALL, *RANKINGS),
    )
    enough = (2 * count >= size) & (count > 1)
    if not enough.any():
        raise SaekitError("No informant rated half the areas of a form, so there is no ranking.")
    if len(short := rated[~enough].drop_duplicates(["group", "informant", "item"])):
        warn(
            f"The rankings leave out {counted(len(short), 'list')} that cover under half the "
            f"areas, from informants {listing(short['informant'].unique())}.",
            code="short_lists",
        )
    keys = ["group", "ranking", "area", "informant"]
    return rated[enough].groupby(keys)["rank"].mean().reset_index()


def _mean_ranks(ranks: pd.DataFrame) -> pd.Series:
    """Rounded, so that the order of adding up cannot break a tie."""
    return ranks.groupby("area")["rank"].mean().round(9)


def _read_methods(
    estimates: Any, codes: np.ndarray, indicator: str | None, level: str | None, high: bool | None
) -> dict[str, _Method]:
    choose("high_is_poor", high, (None, True, False))
    named = estimates if isinstance(estimates, Mapping) else {"estimates": estimates}
    if not named or not all(isinstance(each, Estimates | pd.Series) for each in named.values()):
        raise SaekitError(
            "estimates takes an estimator's result, a Series indexed by area code, or several of "
            "them as {name: estimates}."
        )
    if (indicator or level) and not any(isinstance(each, Estimates) for each in named.values()):
        raise SaekitError("indicator and level apply to an estimator's result, not to a Series.")
    methods = {}
    for name, each in named.items():
        draws, poor = None, high is not False
        if isinstance(each, Estimates):
            values = each.select(indicator, level)["estimate"]
            chosen = indicator or each.main_indicator
            draws = replicates_of(each, chosen, level or each.area)
            poor = _high_is_poor(indicator_of(each, chosen)) if high is None else high
        else:
            values = each.astype(float)
        known = unique_codes(pd.DataFrame({"area": values.index}), "area", f"'{name}'")
        match = partial(
            match_codes,
            codes,
            known,
            column="area",
            source="the forms",
            reference_source=f"'{name}'",
            reference_labels=labels_of(level or each.area, each)
            if isinstance(each, Estimates)
            else {},
        )
        # Direct estimates have no row for an unsampled area; having none at all is a fault.
        if ((at := match(allow_unmatched=True)) < 0).all():
            match()
        values = values.iloc[at].set_axis(codes).where(at >= 0)
        if values.isna().any():
            warn(
                f"'{name}' has no estimate for {counted(values.isna().sum(), 'rated area')}, left "
                f"out of the ranking: {listing(codes[values.isna()])}.",
                code="rated_without_estimate",
            )
        table = None if draws is None else pd.DataFrame(draws[at], index=codes)
        methods[str(name)] = _Method(values.dropna(), 1 if poor else -1, table)
    return methods


def _high_is_poor(indicator: Indicator) -> bool:
    if indicator.is_poverty or indicator.line is not None and not indicator.summed:
        return True
    raise SaekitError(
        f"Say which way '{indicator.name}' runs: high_is_poor=False for income, or True for a "
        "measure of deprivation. Compare a rate or a mean, not a count, since informants "
        "rate shares."
    )


def field_ranks(
    answers: pd.DataFrame,
    estimates: Methods,
    *,
    indicator: str | None = None,
    level: str | None = None,
    high_is_poor: bool | None = None,
    gap: float | None = None,
) -> pd.DataFrame:
    """Each area's rank by the informants and by the estimates, and the areas to discuss.

    Ranks are within a province, 1 is the least poor, and ties share their average rank. Only the
    areas that the informants and every method have are ranked.

    Parameters
    ----------
    answers : DataFrame
        From `read_field_forms`.
    estimates : Estimates, Series or dict
        One set, or several as ``{name: estimates}``. A Series is indexed by area code.
    indicator, level : str, optional
        The defaults are the first rate and the finest level.
    high_is_poor : bool, optional
        Known for poverty rates, and True for a Series. Give False for mean income.
    gap : number, optional
        The difference in rank that is worth discussing; by default a third of the areas.

    Returns
    -------
    DataFrame
        A row per area and method. ``rank`` has a 90% interval where the estimates have replicates.
        The informants' ``overall_`` columns are for the poverty item and ``indicator_`` for the
        others; a ``_change`` under 2 is an improvement. An area is ``disputed`` if their overall
        rank (or, lacking it, the other) is ``gap`` away and outside the interval. With several
        methods, ``methods_differ`` marks such a gap between them, and ``nearer`` names the one
        closer to the informants.
    """
    if gap is not None and not (is_number(gap) and gap > 0):
        raise SaekitError(f"gap is a number of places in the ranking, above 0; it is {gap!r}.")
    ranks = informant_ranks(answers)
    codes = np.array(answers["area"].unique(), dtype=object)
    methods = _read_methods(estimates, codes, indicator, level, high_is_poor)
    # Ranks can be set side by side only if they are ranks of the same areas.
    common = (
        pd.DataFrame({name: method.estimate for name, method in methods.items()}).dropna().index
    )
    parts = []
    for group, said in answers.groupby("group"):
        own = ranks[ranks["group"] == group]
        for name, method in methods.items():
            part = _area_ranks(said, own, method, common)
            part["gap"] = gap or part["difference"].count() / 3
            parts.append(part.assign(group=group, method=name).reset_index(names="area"))
    table = pd.concat(parts, ignore_index=True)
    theirs = table["rank"] - table["difference"]
    inside = theirs.between(table["rank_lower"], table["rank_upper"])
    table["disputed"] = (table["difference"].abs() >= table["gap"]) & ~inside
    if len(methods) > 1:
        by_area, distance = table.groupby("area")["rank"], table["difference"].abs()
        table["methods_differ"] = (
            by_area.transform("max") - by_area.transform("min") >= table["gap"]
        )
        nearest = table[distance == distance.groupby(table["area"]).transform("min")]
        alone = nearest.drop_duplicates("area", keep=False).set_index("area")["method"]
        table["nearer"] = [alone.get(code, "") for code in table["area"]]
    table["name"] = table["area"].map(answers.groupby("area")["name"].first())
    first = ["group", "area", "name", "method"]
    return table[[*first, *table.columns.drop([*first, "gap", "notes"]), "notes"]]


def _area_ranks(
    said: pd.DataFrame, ranks: pd.DataFrame, method: _Method, common: pd.Index
) -> pd.DataFrame:
    """Both sides are ranked over the areas that both have."""
    codes = np.array(said["area"].unique(), dtype=object)
    part = pd.DataFrame({"estimate": method.estimate.reindex(codes[natural_order(codes)])})
    shared = part.index[part.index.isin(common) & part.index.isin(ranks["area"])]
    part["rank"] = (method.sign * part["estimate"][shared]).rank()
    part["rank_lower"] = part["rank_upper"] = np.nan
    if method.draws is not None:
        drawn = (method.sign * method.draws.loc[shared]).rank()
        part["rank_lower"] = np.minimum(drawn.quantile(0.05, axis=1) // 1, part["rank"][shared])
        part["rank_upper"] = np.maximum(np.ceil(drawn.quantile(0.95, axis=1)), part["rank"][shared])
    for ranking in RANKINGS:
        own = ranks[ranks["ranking"] == ranking]
        mean = part[f"{ranking}_mean_rank"] = _mean_ranks(own)
        mean = mean.reindex(shared)
        # Stretched like a partial list, where only the other ranking has some of the areas.
        part[f"{ranking}_rank"] = 0.5 + len(shared) * (mean.rank() - 0.5) / max(mean.count(), 1)
        part[f"{ranking}_informants"] = own["area"].value_counts().reindex(part.index, fill_value=0)
        items = said[(said["item"] == OVERALL) == (ranking == "overall")]
        changes = items.groupby(["area", "informant"])["change"].mean()
        part[f"{ranking}_change"] = changes.groupby("area").mean()
    part["difference"] = part["rank"] - part["overall_rank"].fillna(part["indicator_rank"])
    notes = said[said["note"] != ""].drop_duplicates(["area", "note"])
    part["notes"] = notes.groupby("area")["note"].agg("; ".join).reindex(part.index).fillna("")
    return part


def field_agreement(
    answers: pd.DataFrame,
    estimates: Methods,
    *,
    indicator: str | None = None,
    level: str | None = None,
    high_is_poor: bool | None = None,
    n_bootstrap: int = 2000,
    seed: int = 0,
) -> pd.DataFrame:
    """How well the estimates agree with local informants on the order of the areas.

    It says nothing of levels, bias or standard errors.

    Parameters
    ----------
    answers, estimates, indicator, level, high_is_poor
        As in `field_ranks`.
    n_bootstrap, seed : int
        For the interval of a difference between methods, which resamples the areas.

    Returns
    -------
    DataFrame
        A row per province, ``ranking`` and method, with Spearman's correlation, its 95% interval
        and ``p_value``. ``among_informants`` is the mean correlation between two informants: where
        that is low, a low ``spearman`` says little. With several methods, ``difference`` is a
        method's correlation less the first one's, on the areas that both have.
    """
    ranks = informant_ranks(answers)
    codes = np.array(ranks["area"].unique(), dtype=object)
    methods = _read_methods(estimates, codes, indicator, level, high_is_poor)
    whole_number("n_bootstrap", n_bootstrap, minimum=2)
    rows, first = [], next(iter(methods))
    for (group, ranking), own in ranks.groupby(["group", "ranking"]):
        theirs = _mean_ranks(own)
        ours = pd.DataFrame(
            {name: m.sign * m.estimate.reindex(theirs.index) for name, m in methods.items()}
        )
        informants = own.pivot(index="area", columns="informant", values="rank").round(9)
        for name in methods:
            known = ours[name].notna()
            row = {"group": group, "ranking": ranking, "method": name, "areas": int(known.sum())}
            row |= _spearman(theirs[known], ours[name][known])
            row |= {"informants": informants.shape[1], "among_informants": _mutual(informants)}
            if name != first:
                both = known & ours[first].notna()
                columns = (each[both].to_numpy() for each in (theirs, ours[name], ours[first]))
                row |= _difference(np.column_stack(list(columns)), n_bootstrap, seed)
            rows.append(row)
    return pd.DataFrame(rows)


def _spearman(first: pd.Series, second: pd.Series) -> dict[str, float]:
    count, r = len(first), float(rank_correlation(first, second))
    found = {"spearman": r, "lower": np.nan, "upper": np.nan, "p_value": np.nan}
    if np.isnan(r):
        return found
    if count < _PERMUTE_BELOW:
        x, y = (each.rank().to_numpy() - (count + 1) / 2 for each in (first, second))
        products = np.abs(np.array(list(itertools.permutations(x))) @ y)
        found["p_value"] = float((products >= abs(x @ y)).mean())
    else:
        t = abs(r) * np.sqrt((count - 2) / max(1 - r**2, 1e-300))
        found["p_value"] = 2 * stats.t.sf(t, count - 2)
    if count > 3:
        # Bonett and Wright's variance. A perfect match counts as if half a swap had been seen.
        most = 1 - 6 / (count**3 - count)
        z, half = np.arctanh(np.clip(r, -most, most)), 1.96 * np.sqrt((1 + r**2 / 2) / (count - 3))
        found |= {"lower": min(np.tanh(z - half), r), "upper": max(np.tanh(z + half), r)}
    return found


def _mutual(informants: pd.DataFrame) -> float:
    pairs = informants.corr(method="spearman", min_periods=3).to_numpy()
    return pd.Series(pairs[np.triu_indices(len(pairs), 1)]).mean()


def _difference(values: np.ndarray, n_bootstrap: int, seed: int) -> dict[str, float]:
    """The columns of ``values`` are the informants, a method, and the first method."""

    def gaps(rows: np.ndarray) -> np.ndarray:
        theirs, this, first = (stats.rankdata(column[rows], axis=0) for column in values.T)
        return correlation(theirs, this) - correlation(theirs, first)

    count, rng = len(values), random_stream(seed)
    found = dict.fromkeys(("difference", "difference_lower", "difference_upper"), np.nan)
    if count >= 3:
        drawn = pd.Series(gaps(rng.integers(count, size=(count, n_bootstrap))))
        figures = float(gaps(np.arange(count))), *drawn.quantile([0.025, 0.975])
        found = dict(zip(found, figures, strict=True))
    return found
