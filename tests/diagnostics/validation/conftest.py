"""One sound poverty map of the synthetic country, and a maker of small results."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import saekit as sae
from saekit.core.assembly import assemble
from saekit.core.indicators import Indicator
from saekit.core.origin import with_provenance

LEVELS = ["province", "region"]


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaekitWarning)
        return function(*args, **options)


def fit(survey, **options):
    options = {"area": "municipality", "transform": "log", **options}
    return quietly(sae.nested_error, sae.datasets.FORMULA, survey, **options)


def direct_of(survey, poverty_line="poverty_line"):
    options = {"area": "municipality", "levels": LEVELS, "poverty_line": poverty_line}
    return quietly(sae.direct, survey, "income", **options)


def map_of(model, homes, **options):
    census = sae.Census(homes, cluster="ea", size="members")
    options = {"poverty_line": "poverty_line", "levels": LEVELS, "n_bootstrap": 0, **options}
    return quietly(sae.census_eb, model, census, progress=False, **options)


@pytest.fixture(scope="session")
def demo():
    survey, homes = sae.Survey(sae.datasets.survey(), **sae.datasets.DESIGN), sae.datasets.census()
    model = fit(survey)
    return SimpleNamespace(
        survey=survey,
        homes=homes,
        model=model,
        direct=direct_of(survey),
        poverty=map_of(model, homes, n_bootstrap=100),
        boundaries=sae.datasets.boundaries(),
        fit=fit,
        direct_of=direct_of,
        map_of=map_of,
        quietly=quietly,
    )


@pytest.fixture(scope="session")
def result():
    """Estimates of areas "1", "2"... from plain arrays."""

    def make(estimate, se, method="model", *, kind="value", replicates=None, areas=None, **more):
        areas = np.arange(1, len(estimate) + 1) if areas is None else areas
        rows = pd.DataFrame(
            {"level": "area", "area": areas, "indicator": "y", "estimate": estimate, "se": se}
        )
        estimates = assemble(
            rows.assign(**more),
            method=method,
            area="area",
            indicators=[Indicator("y", "given", kind=kind)],
            se_includes="",
            se_omits="",
            replicates=replicates,
        )
        return with_provenance(estimates, method=method)

    return make
