"""How often select_model picks an area-level covariate that has no effect, on synthetic data.

Also the coverage of field_agreement's interval. Run: python benchmarks/model_selection.py
"""

import numpy as np
import pandas as pd

import saekit as sae

SURVEYS, AREAS, CLUSTERS, HOUSEHOLDS = 200, 60, 3, 10
PROVINCES, MUNICIPALITIES, PEARSON = 800, 20, 0.6


def draw_households(rng: np.random.Generator) -> pd.DataFrame:
    """Area, cluster and household errors have standard deviations 0.3, 0.3 and 1."""
    cluster = np.arange(AREAS * CLUSTERS).repeat(HOUSEHOLDS)
    area, x = cluster // CLUSTERS, rng.normal(size=len(cluster))
    effects = rng.normal(0, 0.3, AREAS)[area] + rng.normal(0, 0.3, AREAS * CLUSTERS)[cluster]
    columns = {"area": area, "ea": cluster, "weight": rng.uniform(1, 3, len(x)), "x": x}
    columns |= {"useless": rng.normal(size=AREAS)[area], "useful": rng.normal(size=AREAS)[area]}
    y = x + 0.2 * columns["useful"] + effects + rng.normal(size=len(x))
    return pd.DataFrame(columns | {"y": y})


def selection_rates(rng: np.random.Generator) -> pd.DataFrame:
    rules = {name: {"criterion": name} for name in ("f", "aic", "bic")}
    rules["lasso"] = {"method": "lasso"}
    rows = []
    for _ in range(SURVEYS):
        frame = draw_households(rng)
        survey = sae.Survey(frame, weight="weight", cluster="ea")
        sources = {
            "households": (frame, None),
            "clusters": (survey, None),
            "areas": (survey, "area"),
        }
        for unit, (data, area) in sources.items():
            for rule, options in rules.items():
                steps = sae.diagnostics.select_model(
                    "y ~ x + useless + useful", data, area=area, **options
                )
                chosen = steps.attrs["formula"]
                rows.append((unit, rule, "useless" in chosen, "useful" in chosen))
    table = pd.DataFrame(rows, columns=["independent", "rule", "useless", "useful"])
    return table.groupby(["independent", "rule"], sort=False).mean()


def interval_coverage(rng: np.random.Generator) -> float:
    codes = np.arange(PROVINCES * MUNICIPALITIES)
    x, y = rng.multivariate_normal([0, 0], [[1, PEARSON], [PEARSON, 1]], len(codes)).T
    areas = pd.DataFrame({"area": codes, "province": codes // MUNICIPALITIES})
    forms = pd.DataFrame({"item": "poverty", "area": codes, "score": 5 - 5 * np.tanh(x)})
    answers = sae.diagnostics.read_field_forms(forms, areas, area="area", within="province")
    table = sae.diagnostics.field_agreement(answers, pd.Series(y))
    truth = 6 / np.pi * np.arcsin(PEARSON / 2)
    return float(((table["lower"] < truth) & (truth < table["upper"])).mean())


if __name__ == "__main__":
    print(f"Coverage of the 95% interval: {interval_coverage(np.random.default_rng(0)):.3f}")
    print(selection_rates(np.random.default_rng(0)).round(3))
