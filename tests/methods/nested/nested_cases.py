"""Small synthetic samples, and the nested error model written out in full matrices."""

import numpy as np
import pandas as pd

import saekit as sae

FORMULA = "y ~ x + z"


def households(seed=0, *, areas=12, clusters=(1, 4), rows=(2, 7), variances=(0.3, 0.2, 1.0)):
    """An unbalanced sample; ``x`` varies by household, ``z`` by cluster, the weights by both."""
    rng = np.random.default_rng(seed)
    cluster_area = np.repeat(np.arange(areas), rng.integers(*clusters, areas, endpoint=True))
    count = len(cluster_area)
    cluster = np.repeat(np.arange(count), rng.integers(*rows, count, endpoint=True))
    area, n = cluster_area[cluster], len(cluster)
    x, z = rng.normal(size=n), rng.normal(size=count)[cluster]
    sd = np.sqrt(variances)
    effects = rng.normal(0, sd[0], areas)[area] + rng.normal(0, sd[1], count)[cluster]
    error = rng.normal(0, sd[2], n)
    return pd.DataFrame(
        {
            "area": area,
            "cluster": cluster,
            "x": x,
            "z": z,
            "y": 10 + x - 0.5 * z + effects + error,
            "spread": 10 + x + effects + error * np.exp(0.4 * x),
            "weight": rng.uniform(5, 20, count)[cluster] * rng.uniform(0.7, 1.4, n),
        }
    )


def with_regions(data, seed=0, areas_each=3, sd=0.7):
    """The same households in regions that have effects, with a yes/no outcome and a count."""
    rng = np.random.default_rng(seed)
    region = data["area"] // areas_each
    y = data["y"] + rng.normal(0, sd, region.max() + 1)[region]
    return data.assign(
        region=region, y=y, yes=(y < 9.5) * 1, count=rng.poisson(np.exp((y - 10) / 2))
    )


def fit(data, formula=FORMULA, *, weight=None, cluster="cluster", **options):
    survey = sae.Survey(data, weight=weight, cluster=cluster)
    return sae.nested_error(formula, survey, area="area", **options)


def dummies(codes):
    return pd.get_dummies(codes).to_numpy(float)


def dense_covariance(model, fit=None):
    sample, fit = model.sample, fit or model.fit
    areas, clusters = dummies(sample.area), dummies(sample.cluster)
    errors = np.diag(fit.household_variances(sample.x @ fit.beta, sample.z))
    broad = dummies(sample.area_broad[sample.area])
    effects = fit.broad_variance * broad @ broad.T + fit.area_variance * areas @ areas.T
    return effects + fit.cluster_variance * clusters @ clusters.T + errors


def parameters(fit):
    return np.r_[fit.beta, fit.beta_cov.ravel(), fit.components]
