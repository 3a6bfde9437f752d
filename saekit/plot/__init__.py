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
    },
)
