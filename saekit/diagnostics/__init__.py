"""Questions to ask of data, models and estimates.

Each function returns a plain table, and the function of the same name in ``saekit.plot`` draws it.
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
    },
)
