"""What the model gains over the survey alone."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from saekit.core.about import AboutLike
from saekit.core.estimates import Estimates, require_estimates
from saekit.core.locale import Language, Locale, LocaleLike
from saekit.core.messages import SaekitError, counted, listing, warn
from saekit.core.origin import Origin, in_terms_of
from saekit.diagnostics._results import place_direct
from saekit.plot._names import Selection, select
from saekit.plot._style import (
    BLUE,
    MUTED,
    ORANGE,
    add_legend,
    figure_locale,
    format_axis,
    new_figure,
)

MOST_MISPLACED = 0.1  # of the areas


def cv_distribution(
    estimates: Estimates,
    direct: Estimates | None = None,
    *,
    indicator: str | None = None,
    level: str | None = None,
    title: str | None = None,
    phrases: LocaleLike = None,
    language: Language | None = None,
    about: AboutLike = None,
) -> Figure:
    """Show what share of the areas reach each coefficient of variation (CV).

    The further left a curve, the more precise the estimates. The bands are the release rule's.
    They are left out where many rates are above 50%, since those are graded by the CV of the rest.

    Parameters
    ----------
    estimates
        The result of any estimator.
    direct
        Direct estimates to compare with.
    indicator, level, title, phrases, language, about
        As in `map`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    selection = select(estimates, indicator, level)
    words = figure_locale(estimates, selection.indicator, phrases, language, about)
    cvs = selection.rows["cv"].dropna()
    is_direct = Origin.of(estimates).traits.direct
    series = [("direct" if is_direct else "model", cvs, BLUE, "solid")]
    if direct is not None:
        series.append(
            ("direct", _direct_rows(direct, estimates, selection)["cv"].dropna(), ORANGE, "dashed")
        )
    labels = [
        words.say(
            "figure.cv_series",
            series=words.say(f"figure.{source}"),
            count=words.number(len(values)),
            median=words.percent(values.median()),
        )
        for source, values, _, _ in series
    ]
    default = words.say("figure.cv_title", indicator=words.indicator(selection.indicator))
    heading = default if title is None else title
    figure, axes = new_figure(
        words.say("figure.cv_alt", title=heading or default, series="; ".join(labels)),
        title=heading,
        subtitle=words.say("map.subtitle", level=words.level(selection.level)) if heading else None,
        footnote=_footnote(len(selection.rows) - len(cvs), "", words),
        locale=words,
    )
    # A few rates near zero have enormous CVs, which would squeeze all the rest to the edge.
    reach = [values.quantile(0.95) for _, values, _, _ in series if len(values)]
    right = max(1.4 * estimates.rule.unreliable_cv, min(1.1 * max(reach, default=0), 1.0))
    for label, (_, values, color, dashes) in zip(labels, series, strict=True):
        x = [0, *np.sort(values), max([right, *values])]
        share = np.minimum(np.arange(len(x)), len(values)) / max(len(values), 1)
        axes.step(x, share, where="post", color=color, ls=dashes, linewidth=1.8, label=label)
    if not _bands_mislead(selection, estimates):
        _draw_grades(axes, estimates, right, words)
    axes.set(xlim=(0, right), ylim=(0, 1.12))
    axes.set(xlabel=words.say("figure.cv_axis"), ylabel=words.say("figure.cv_share"))
    axes.grid(visible=False, axis="x")
    format_axis(axes.xaxis, "rate", words)
    format_axis(axes.yaxis, "rate", words)
    add_legend(axes)
    return figure


def _bands_mislead(selection: Selection, estimates: Estimates) -> bool:
    """Whether many high rates, graded by the CV of the rest, would lie in another grade's band."""
    rows, rule = selection.rows.dropna(subset="cv"), estimates.rule
    within = [rows["cv"] <= rule.caution_cv, rows["cv"] <= rule.unreliable_cv]
    band = np.select(within, ["reliable", "caution"], "unreliable")
    misplaced = (rows["estimate"] > 0.5) & (rows["quality"] != band)
    return bool(selection.kind == "rate" and misplaced.sum() > MOST_MISPLACED * len(rows))


def _draw_grades(axes: Axes, estimates: Estimates, right: float, locale: Locale) -> None:
    caution, unreliable = estimates.rule.caution_cv, estimates.rule.unreliable_cv
    for grade, start, end, color in [
        ("reliable", 0, caution, "#ffffff"),
        ("caution", caution, unreliable, "#fdf5e6"),
        ("unreliable", unreliable, right, "#f6e9ec"),
    ]:
        axes.axvspan(start, end, color=color, linewidth=0, zorder=0)
        letters = int(100 * (end - start) / right)
        lines = textwrap.wrap(locale.quality(grade), max(letters, 1), break_long_words=False)
        if len(lines) <= 2 and all(len(line) <= letters for line in lines):
            style = {"ha": "center", "va": "center", "size": 7.5, "color": MUTED}
            axes.text((start + end) / 2, 1.06, "\n".join(lines), style)


def against_direct(
    estimates: Estimates,
    direct: Estimates,
    *,
    indicator: str | None = None,
    level: str | None = None,
    title: str | None = None,
    phrases: LocaleLike = None,
    language: Language | None = None,
    about: AboutLike = None,
) -> Figure:
    """Plot each sampled area's direct estimate against its small area estimate.

    Direct estimates are noisy but nearly unbiased, so the dots should scatter evenly about the
    line of equality, most closely where the sample is large.

    Parameters
    ----------
    estimates
        The result of any estimator.
    direct
        Direct estimates of the same indicator and areas.
    indicator, level, title, phrases, language, about
        As in `map`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    selection = select(estimates, indicator, level)
    words = figure_locale(estimates, selection.indicator, phrases, language, about)
    survey = _direct_rows(direct, estimates, selection).dropna(subset="estimate")
    pairs = survey.assign(model=selection.rows["estimate"]).dropna(subset="model")
    x, y, kind = pairs["model"], pairs["estimate"], selection.kind

    default = words.say("figure.direct_title", indicator=words.indicator(selection.indicator))
    heading = default if title is None else title
    subtitle = words.say("figure.direct_subtitle", level=words.level(selection.level))
    alt = words.say(
        "figure.direct_alt",
        title=heading or default,
        count=words.number(len(pairs)),
        direct_range=words.interval(y.min(), y.max(), kind),
        model_range=words.interval(x.min(), x.max(), kind),
    )
    figure, axes = new_figure(
        alt,
        size=(5.2, 5.0),
        title=heading,
        subtitle=subtitle if heading else None,
        footnote=_footnote(len(selection.rows) - len(pairs), selection.indicator, words),
        locale=words,
    )
    sample = pairs["n"].astype(float).fillna(1).clip(lower=1)
    largest = np.clip(1500 / np.sqrt(max(len(pairs), 1)), 40, 130)
    sizes = 6 + largest * sample / sample.max()
    axes.scatter(x, y, s=sizes, color=BLUE, alpha=0.55, edgecolor="white", linewidth=0.5, zorder=3)
    limits = [min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())]
    axes.plot(limits, limits, color=MUTED, linewidth=0.9, label=words.say("figure.direct_equal"))
    if len(pairs) > 2 and np.ptp(x) > 1e-9 * x.abs().max():
        ends = np.array([x.min(), x.max()])
        fitted = np.polynomial.Polynomial.fit(x, y, deg=1)(ends)
        label = words.say("figure.direct_fitted")
        axes.plot(ends, fitted, color=ORANGE, ls="dashed", linewidth=1.5, label=label, zorder=4)
    axes.set(xlim=limits, ylim=limits)
    axes.set(xlabel=words.say("figure.model"), ylabel=words.say("figure.direct"))
    format_axis(axes.xaxis, kind, words)
    format_axis(axes.yaxis, kind, words)
    add_legend(axes, columns=2)
    return figure


def _direct_rows(direct: Estimates, estimates: Estimates, selection: Selection) -> pd.DataFrame:
    """The matching direct estimates, without withheld areas or the value of a lone household."""
    direct = in_terms_of(require_estimates(direct, "direct"), estimates)
    if selection.indicator not in direct.indicators or selection.level not in direct.levels:
        raise SaekitError(
            f"The direct estimates lack '{selection.indicator}' by '{selection.level}'. They have "
            f"{listing(direct.indicators)} by {listing(direct.levels)}."
        )
    rows = direct.select(selection.indicator, selection.level)
    positions = place_direct(rows.index, selection.rows.index, selection.level, estimates, direct)
    if strangers := list(rows.index[positions < 0]):
        warn(
            f"The figure leaves out {counted(len(strangers), 'area')} that only the direct "
            f"estimates have: {listing(strangers)}.",
            code="only_direct_areas",
            count=len(strangers),
        )
    matched = selection.rows.iloc[positions[positions >= 0]]
    rows = rows[positions >= 0].set_axis(matched.index)
    return rows[~matched["withheld"] & ~rows["n"].isin([1])]


def _footnote(left_out: int, indicator: str, locale: Locale) -> str:
    hidden = locale.say("figure.not_shown", count=left_out) if left_out else ""
    return f"{hidden}\n{locale.footnote(indicator)}"
