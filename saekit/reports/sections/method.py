"""The annex's account of the method: its formulas, and the fitted model."""

import re
from typing import Any

from markupsafe import Markup

from saekit.core.estimates import ModelSummary
from saekit.core.origin import Origin
from saekit.core.phrases import phrase_name
from saekit.reports.rendering.cells import to_mathml
from saekit.reports.sections import blocks
from saekit.reports.sections.blocks import NOTHING, Column, Section, join, paragraph, tag
from saekit.reports.sections.content import Content

_CENSUS_MEAN = r"\hat\theta_i = \frac{\sum_{h \in i} m_h \, %s}{\sum_{h \in i} m_h}"
_EXPECTED = _CENSUS_MEAN % r"\operatorname{E}[f(y_h) \mid y_s]"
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
    "prevalence": [
        r"y_c \sim \operatorname{BB}(n_c, p_c, d), \quad "
        r"\operatorname{logit} p_c = x_i^\top \beta + \gamma U_c + b_i",
        r"\theta_i = q_i \, p_i(U = 1) + (1 - q_i) \, p_i(U = 0)",
    ],
    "eblup": [r"\hat\theta_i = \bar X_i^\top \hat\beta + \hat u_i"],
    "map_poverty": [_EXPECTED],
    "census_eb": [_EXPECTED],
    "ebp": [_EXPECTED],
    "ell": [_CENSUS_MEAN % r"\frac{1}{S} \sum_{s=1}^S f(y_h^{(s)})"],
    "spree": [r"\hat N_{ipk} = N_{ipk} \prod_j a_{j}(i, p, k)"],
    "espree": [r"\hat N_{ipk} = N_{ipk} \prod_j a_{j}(i, p, k)"],
    "benchmark": [],
    "m_quantile": [],
    "reallocate": [],
    "undernutrition": [],
    "smooth_variances": [],
    "vital_rates": [],
}
#: For a household model that is not normal: its phrase, and its formula around the predictor.
FAMILIES = {
    "binomial": ("binomial", r"\operatorname{logit} \Pr(y_h = 1) = %s"),
    "poisson": ("poisson", r"\log \operatorname{E}[y_h] = \log t_h + %s"),
}
RANDOM_EFFECTS = {"area": "u_i", "cluster": "v_c", "area_cluster": "u_i + v_c"}
#: The model's statistics that the annex prints, where the model has them.
STATISTICS = (
    "n clusters areas transform events dispersion r_squared rho phi correlation aic "
    "cluster_correlation area_effect_p_value area_skewness area_kurtosis "
    "cluster_skewness cluster_kurtosis household_skewness household_kurtosis"
)


def model(content: Content) -> Section:
    summary = content.estimates.model
    parts = _household_model(content, summary) if summary else []
    for step in Origin.of(content.estimates).own_steps:
        name = step.get("method") or content.estimates.table["method"].iloc[0]
        if name in FORMULAS:
            parts += [paragraph(content.say(f"methods.{name}")), *map(_formula, FORMULAS[name])]
        else:
            parts.append(paragraph(content.say("methods.other", method=name)))
    if summary:
        parts.append(paragraph(*(content.say(f"methods.{v}") for v in _variants(content, summary))))
    fitted = _fitted(content, summary) if summary else NOTHING
    return Section(join(tag("h2", content.say("annex.model")), *parts, fitted))


def _household_model(content: Content, summary: ModelSummary) -> list[str]:
    """The nested error model, or its like for a yes-or-no outcome or a count; else nothing."""
    if (effects := RANDOM_EFFECTS.get(summary.statistics.get("effects", ""))) is None:
        return []
    family = summary.statistics.get("family")
    topic, formula = FAMILIES.get(family or "", ("nested_error", r"T(y_h) = %s + e_h"))
    has_broad = "broad_area" in summary.variances
    predictor = r"x_h^\top \beta + " + "b_g + " * has_broad + effects
    return [
        paragraph(content.say(f"methods.{topic}")),
        _formula(formula % predictor),
        paragraph(content.say("methods.broad_area") if has_broad else ""),
    ]


def _variants(content: Content, summary: ModelSummary) -> list[str]:
    """The phrases for each way in which the model departs from its method's basic form."""
    options = Origin.of(content.estimates).model_options
    joint = summary.statistics.get("joint_effects")
    present = {
        "empirical_errors": options.get("errors") == "empirical",
        "sar": "rho" in summary.statistics and bool(options.get("spatial")),
        "bym2": "phi" in summary.statistics,
        "noisy_covariates": bool(options.get("covariate_variance") or options.get("covariate_se")),
        f"{joint}_effects": joint is not None,
    }
    return [name for name, applies in present.items() if applies]


def _fitted_by(content: Content, summary: ModelSummary) -> str:
    """How the model was fitted. A summary's own words are English, so a translation avoids them."""
    name, has_family = summary.method, summary.statistics.get("family") in FAMILIES
    if "effects" in summary.statistics and (content.locale.is_translated or has_family):
        name = Origin.of(content.estimates).model_options.get("method") or "reml"
        if has_family and name == "reml":
            name = "approximate_reml"
    key = f"fit.{phrase_name(name)}"
    if not content.locale.has(key):
        return "" if content.locale.is_translated else content.say("annex.fitted_by", method=name)
    method = content.say(key)
    if (weighted := summary.statistics.get("weighted")) is not None:
        method = content.say("fit.weighted" if weighted else "fit.unweighted", method=method)
    return content.say("annex.fitted_by", method=method)


def _formula(latex: str) -> Markup:
    return Markup(to_mathml(latex, display=True))


def _fitted(content: Content, summary: ModelSummary) -> Markup:
    def number(value: Any) -> str:
        if isinstance(value, str):
            return value
        whole = isinstance(value, int)
        return content.locale.number(value) if whole else content.locale.significant(value, 3)

    terms, intercept = summary.coefficients, content.say("annex.intercept")
    columns = [
        Column(
            content.say("annex.term"),
            [re.sub(r"\bIntercept\b", lambda _: intercept, str(term)) for term in terms.index],
        )
    ]
    for column in ("estimate", "se"):
        if column in terms and terms[column].notna().any():
            cells = [content.locale.significant(value) for value in terms[column]]
            columns.append(Column(content.say(f"column.{column}"), cells, number=True))
    if len(columns) == 3:
        ratios = [content.locale.number(ratio, 1) for ratio in terms["estimate"] / terms["se"]]
        columns.append(Column(content.say("annex.ratio"), ratios, number=True))
    means = [name for name in ("area_mean", "broad_area_mean") if name in terms]
    for mean in means:
        cells = [content.locale.significant(value) for value in terms[mean]]
        columns.append(Column(content.say(f"annex.{mean}"), cells, number=True))

    facts: dict[str, Any] = {
        content.say("annex.variance", component=content.term("component", k)): v
        for k, v in summary.variances.items()
    }
    for name in STATISTICS.split():
        if (fact := summary.statistics.get(name)) is not None:
            if isinstance(fact, str):
                fact = content.term(name, fact)
            elif name.endswith("p_value") and fact < 0.001:
                fact = "< " + content.locale.number(0.001, 3)
            is_serial = name == "rho" and "time" in summary.variances
            facts[content.say("annex.serial" if is_serial else f"statistics.{name}")] = fact
    fit = [
        Column(content.say("annex.statistic"), list(facts)),
        Column(content.say("annex.value"), [number(value) for value in facts.values()], True),
    ]
    fitted = blocks.together(
        tag("h3", content.say("annex.fitted")),
        tag("p", tag("code", summary.formula)),
        paragraph(_fitted_by(content, summary)),
        NOTHING if summary.converged else blocks.callout(content.say("annex.not_converged")),
        blocks.table(columns, content.say("annex.coefficients")),
        blocks.note(content.say("annex.means_about")) if means else NOTHING,
    )
    return join(fitted, blocks.table(fit, content.say("annex.fit")) if facts else NOTHING)
