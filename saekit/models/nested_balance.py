"""Whether a nested error model is right on average for the population that it will predict."""

import numpy as np

from saekit.errors import warn
from saekit.models.effects import predict_effects
from saekit.models.nested_model import NestedErrorModel

# By these words `validate` finds the warning among a result's notes.
WRONG_ON_AVERAGE = "the model's predictions are too"
_CLEAR_BIAS = 3  # standard errors


def warn_of_bias(model: NestedErrorModel, *, counts_people: bool) -> None:
    """The errors are taken to average zero over the population, which the survey can test.

    The fit counts a household once, whatever its size, and may use other weights than the design's.
    """
    sample, effects = model.sample, predict_effects(model.sample, model.fit)
    errors = sample.y - sample.x @ model.fit.beta - effects.area_mean[sample.area]
    errors -= effects.cluster_mean(sample.cluster_area)[sample.cluster]
    people = model.survey.weights * (sample.sizes if counts_people else 1)
    terms = errors * people / people.sum()
    bias = -terms.sum()
    if abs(bias) > _CLEAR_BIAS * np.linalg.norm(terms):
        size = np.format_float_positional(abs(bias), precision=3, fractional=False, trim="-")
        remedy = "Add what the weights depend on to the formula, or benchmark the estimates."
        if counts_people and model.survey.size:
            remedy = (
                f"Add '{model.survey.size}' to the formula, or what else the weights depend on; "
                "or benchmark the estimates."
            )
        scale = "" if model.transform.kind == "identity" else " on its own scale"
        warn(
            f"Over the population that the survey stands for, {WRONG_ON_AVERAGE} "
            f"{'high' if bias > 0 else 'low'} by {size} on average{scale}. The estimates "
            f"share that bias, and their errors leave it out. {remedy}"
        )
