"""Maps and figures. Each returns a matplotlib figure, except `web_map`."""

from saekit.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "map": "static_map",
        "web_map": "leaflet",
        "intervals": "ranking",
        "cv_distribution": "precision",
        "against_direct": "precision",
        "comparability": "covariate_figures",
        "influence": "covariate_figures",
        "z_scores": "agreement_figures",
        "brown": "agreement_figures",
        "precision_gain": "agreement_figures",
        "spatial_pattern": "agreement_figures",
        "kappa": "rank_figures",
        "ranks": "rank_figures",
        "against_truth": "method_figures",
        "compare": "method_figures",
        "area_codes": "input_figures",
        "possible_methods": "input_figures",
        "select_model": "selection_figures",
        "vif": "selection_figures",
        "information_value": "selection_figures",
        "classification": "selection_figures",
        "cross_validation": "selection_figures",
        "importance": "selection_figures",
        "reduction": "selection_figures",
        "transforms": "residual_figures",
        "residuals": "residual_figures",
        "assumptions": "residual_figures",
        "field_ranks": "field_figures",
        "field_agreement": "field_figures",
    },
)
