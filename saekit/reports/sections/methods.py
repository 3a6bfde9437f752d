"""The annex's account of the method: its formulas and its fitted model."""

from typing import Any

from markupsafe import Markup

from saekit.estimates import ModelSummary
from saekit.reports.rendering.mathml import to_mathml
from saekit.reports.sections import blocks
from saekit.reports.sections.blocks import NOTHING, Column, Section, join, paragraph, tag
from saekit.reports.sections.content import Content
from saekit.reports.sections.wording import significant

_CENSUS_MEAN = r"\hat\theta_i = \frac{\sum_{h \in i} m_h \, %s}{\sum_{h \in i} m_h}"
_EXPECTED = _CENSUS_MEAN % r"\operatorname{E}[f(y_h) \mid \text{survey}]"
#: By estimator. Each also has a phrase in the section [methods], which explains the symbols.
FORMULAS = {
    "direct": [r"\hat\theta_i = \frac{\sum_{h \in i} w_h m_h f(y_h)}{\sum_{h \in i} w_h m_h}"],
    "bare": [r"\hat Y_i = N_i \, \hat Y_g / N_g"],
    "synthetic": [r"\hat Y_i = \sum_g N_{ig} \, \hat Y_g / N_g"],
    "composite": [r"\hat\theta_i = \gamma_i d_i + (1 - \gamma_i) \, s_i"],
    "regression_synthetic": [r"\hat\theta_i = g^{-1}(x_i^\top \hat\beta)"],
    "fay_herriot": [
        r"d_i = x_i^\top \beta + u_i + e_i, \quad e_i \sim N(0, \psi_i)",
        r"\hat\theta_i = \gamma_i d_i + (1 - \gamma_i) \, x_i^\top \hat\beta, \quad "
        r"\gamma_i = \frac{\sigma_u^2}{\sigma_u^2 + \psi_i}",
    ],
    "eblup": [r"\hat\theta_i = \bar X_i^\top \hat\beta + \hat u_i"],
    "census_eb": [_EXPECTED],
    "ebp": [_EXPECTED],
    "ell": [_CENSUS_MEAN % r"\frac{1}{S} \sum_{s=1}^S f(y_h^{(s)})"],
    "spree": [r"\hat N_{ipk} = N_{ipk} \prod_j a_{j}(i, p, k)"],
    "espree": [r"\hat N_{ipk} = N_{ipk} \prod_j a_{j}(i, p, k)"],
    "benchmark": [],
    "m_quantile": [],
    "reallocate": [],
    "undernutrition": [],
}
RANDOM_EFFECTS = {"area": "u_i", "cluster": "v_c", "area_cluster": "u_i + v_c"}
#: The model's statistics that the annex prints, where the model has them.
STATISTICS = (
    "n clusters areas transform r_squared rho aic area_effect_p_value area_skewness area_kurtosis "
    "cluster_skewness cluster_kurtosis household_skewness household_kurtosis"
)


def steps(provenance: dict[str, Any]) -> list[dict[str, Any]]:
    """The provenance of the estimator, and then of each later step, such as benchmarking."""
    earlier = provenance.get("input_options", {}).get("estimates")
    return [*steps(earlier), provenance] if earlier else [provenance]


def model(content: Content) -> Section:
    summary = content.estimates.model
    parts: list[str] = []
    effects = summary.statistics.get("effects") if summary else None
    if effects in RANDOM_EFFECTS:
        formula = rf"T(y_h) = x_h^\top \beta + {RANDOM_EFFECTS[effects]} + e_h"
        parts += [paragraph(content.say("methods.nested_error")), _formula(formula)]
    for step in steps(content.estimates.provenance):
        name = step.get("method") or content.estimates.table["method"].iloc[0]
        if name in FORMULAS:
            parts += [paragraph(content.say(f"methods.{name}")), *map(_formula, FORMULAS[name])]
        else:
            parts.append(paragraph(content.say("methods.other", method=name)))
    fitted = _fitted(content, summary) if summary else NOTHING
    return Section(join(tag("h2", content.say("annex.model")), *parts, fitted))


def _formula(latex: str) -> Markup:
    return Markup(to_mathml(latex, display=True))


def _fitted(content: Content, summary: ModelSummary) -> Markup:
    def number(value: Any) -> str:
        if isinstance(value, str):
            return value
        whole = isinstance(value, int)
        return content.locale.number(value) if whole else significant(value, content.locale, 3)

    terms = summary.coefficients
    columns = [Column(content.say("annex.term"), [str(term) for term in terms.index])]
    for column in ("estimate", "se"):
        if column in terms and terms[column].notna().any():
            cells = [significant(value, content.locale) for value in terms[column]]
            columns.append(Column(content.say(f"column.{column}"), cells, number=True))
    if len(columns) == 3:
        ratios = [content.locale.number(ratio, 1) for ratio in terms["estimate"] / terms["se"]]
        columns.append(Column(content.say("annex.ratio"), ratios, number=True))

    facts: dict[str, Any] = {
        content.say("annex.variance", component=k): v for k, v in summary.variances.items()
    }
    for name in STATISTICS.split():
        if (fact := summary.statistics.get(name)) is not None:
            if name.endswith("p_value") and fact < 0.001:
                fact = "< " + content.locale.number(0.001, 3)
            facts[content.say(f"statistics.{name}")] = fact
    fit = [
        Column(content.say("annex.statistic"), list(facts)),
        Column(content.say("annex.value"), [number(value) for value in facts.values()], True),
    ]
    fitted = blocks.together(
        tag("h3", content.say("annex.fitted")),
        tag("p", tag("code", summary.formula)),
        paragraph(content.say("annex.fitted_by", method=summary.method)),
        NOTHING if summary.converged else blocks.callout(content.say("annex.not_converged")),
        blocks.table(columns, content.say("annex.coefficients")),
    )
    return join(fitted, blocks.table(fit, content.say("annex.fit")) if facts else NOTHING)
