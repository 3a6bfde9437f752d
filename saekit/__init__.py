"""Learn, produce and publish small area estimates.

The names listed here and the namespaces ``datasets``, ``diagnostics``, ``plot`` and ``explore``
are the public interface. Every other module is private and may change.
"""

from saekit.lazy import lazy_names

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "SaekitError": "errors",
        "SaekitWarning": "errors",
        "read_table": "inputs.tables",
        "read_boundaries": "inputs.boundaries",
        "Survey": "inputs.survey",
        "Census": "inputs.census",
        "Estimates": "estimates",
        "PseudoCensus": "pseudo_census",
        "load": "storage",
        "direct": "estimators.direct",
        "calibrate": "estimators.calibrate",
        "bare": "estimators.synthetic",
        "synthetic": "estimators.synthetic",
        "composite": "estimators.composite",
        "reallocate": "estimators.reallocate",
        "regression_synthetic": "estimators.regression_synthetic",
        "fay_herriot": "estimators.fay_herriot",
        "smooth_variances": "estimators.smooth_variances",
        "benchmark": "estimators.benchmark",
        "nested_error": "estimators.nested_error",
        "eblup": "estimators.eblup",
        "census_eb": "estimators.census_eb",
        "ebp": "estimators.ebp",
        "ell": "estimators.ell",
        "m_quantile": "estimators.m_quantile",
        "undernutrition": "estimators.undernutrition",
        "ipf": "estimators.ipf",
        "spree": "estimators.spree",
        "espree": "estimators.espree",
        "vital_rates": "estimators.vital_rates",
        "validate": "diagnostics.validation",
        "compare": "diagnostics.comparison",
        "field_forms": "reports.field_forms",
        "report": "reports.publish",
        "Report": "reports.report_sections",
        "check_study": "study.running",
        "run_study": "study.running",
    },
    namespaces=("datasets", "diagnostics", "explore", "plot"),
)
