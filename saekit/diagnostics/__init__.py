"""Questions to ask of data, models and estimates.

Each function returns a plain table. A function of the same name in ``saekit.plot`` draws most.
"""

from saekit.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "comparability": "covariate_balance",
        "influence": "area_influence",
        "kappa": "discrimination",
        "z_scores": "agreement",
        "brown": "agreement",
        "precision_gain": "agreement",
        "spatial_pattern": "moran",
        "ranks": "targeting",
        "against_truth": "repeated_surveys",
        "margin_shares": "margins",
        "compare_margins": "margins",
        "coefficient_change": "margins",
        "require_stable": "margins",
        "area_codes": "code_lists",
        "possible_methods": "method_choice",
        "select_model": "selection",
        "vif": "screening",
        "information_value": "screening",
        "classification": "prediction",
        "cross_validation": "prediction",
        "transforms": "scales",
        "residuals": "residual_checks",
        "assumptions": "residual_checks",
        "importance": "variable_importance",
        "reduction": "variable_importance",
        "read_field_forms": "field_answers",
        "field_ranks": "field_comparison",
        "field_agreement": "field_comparison",
    },
)
