"""Interactive figures for notebooks. Each uses the synthetic demo country unless given data."""

from saekit.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "methods": "method_questions",
        "sampling": "survey_draws",
        "bias_variance": "blending",
        "covariates": "overfitting",
        "shrinkage": "shrinking",
        "poverty_map": "ell_map",
        "area_effect": "simulated_areas",
        "raking": "raking_steps",
        "margins": "margin_choice",
        "census_error": "planted_error",
        "budget": "funding",
        "study": "study_form",
        "child_scores": "score_cutoff",
    },
)
