"""What each estimator takes, read from its signature."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from inspect import Parameter
from typing import Any

import saekit
from saekit.core.origin import TRAITS, Traits

ESTIMATORS = (
    "direct",
    "bare",
    "synthetic",
    "composite",
    "reallocate",
    "regression_synthetic",
    "fay_herriot",
    "prevalence",
    "eblup",
    "map_poverty",
    "census_eb",
    "ebp",
    "ell",
    "m_quantile",
    "undernutrition",
    "spree",
    "espree",
    "vital_rates",
)
#: The parameters that take the table of areas, which a study gives as its [census].
TABLE_PARAMETERS = ("areas", "means")
#: The keys that describe the direct estimates to which an area-level model is fitted.
DIRECT_KEYS = ("outcome", "poverty_line", "denominator")
_SUPPLIED = ("survey", "census", "model", "direct", "area", "levels", "progress", *TABLE_PARAMETERS)

Keys = dict[str, Parameter]


def parameters(function: Callable[..., Any], *without: str) -> Keys:
    """A function's named parameters."""
    return {
        name: parameter
        for name, parameter in inspect.signature(function, eval_str=True).parameters.items()
        if name not in without and parameter.kind is not parameter.VAR_KEYWORD
    }


def key(name: str, annotation: Any, *, required: bool = False) -> Keys:
    """A key that is no function's parameter."""
    default = Parameter.empty if required else None
    return {name: Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)}


@dataclass(frozen=True)
class Method:
    """An estimator, by its public name."""

    name: str

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(saekit, self.name)

    @property
    def traits(self) -> Traits:
        return TRAITS[self.name]

    @cached_property
    def own(self) -> Keys:
        """The estimator's parameters."""
        return parameters(self.function)

    def takes(self, *names: str) -> bool:
        """Whether it has any of these parameters."""
        return any(name in self.own for name in names)

    def needs(self, *names: str) -> bool:
        """Whether it cannot do without one of these parameters."""
        return any(self.own[name].default is Parameter.empty for name in names if name in self.own)

    @property
    def models_households(self) -> bool:
        """Whether its formula is about the survey's rows, and not about areas."""
        return self.takes("model", "census")

    def keys(self, *, with_survey: bool) -> Keys:
        """The keys of [estimate]: its own options, and those of the step that feeds it."""
        found = dict(self.own)
        if self.takes("model"):
            found = parameters(saekit.nested_error) | found
        if self.takes("direct") and with_survey:
            found |= {name: parameters(saekit.direct)[name] for name in DIRECT_KEYS}
        if "method" in found:
            found["fit_method"] = found["method"]
        if "boundaries" in found:
            found |= key("boundaries", bool)
        options = {name: found[name] for name in found if name not in (*_SUPPLIED, "method")}
        return key("method", str, required=True) | options
