"""Interactive figures for notebooks. Each uses the synthetic demo country unless given data."""

from saekit.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "sampling": "survey_draws",
    },
)
