"""The fictional country's children under five, with their height and weight scores."""

import numpy as np
import pandas as pd

from saekit.datasets._households import standardised

# Variances between municipalities, enumeration areas, households and siblings.
HEIGHT_VARIANCES = (0.015, 0.07, 0.33, 0.95)
WEIGHT_VARIANCES = (0.008, 0.05, 0.22, 0.80)


def make_children(rng: np.random.Generator, population: pd.DataFrame) -> pd.DataFrame:
    """A row per child: household, age in months, sex and three z-scores."""
    homes = population.loc[population.index.repeat(population["young_children"])]
    homes = homes.reset_index(drop=True)
    serial = homes.groupby("household").cumcount() + 1
    child = homes["household"] + serial.astype("str")
    age, girl = rng.integers(0, 60, len(homes)), rng.random(len(homes)) < 0.488
    welfare = standardised(np.log(homes["income"].to_numpy()))

    def errors(variances: tuple[float, ...]) -> np.ndarray:
        total = np.zeros(len(homes))
        units = (homes["municipality"], homes["ea"], homes["household"], child)
        for codes, variance in zip(units, variances, strict=True):
            index, labels = pd.factorize(codes)
            total += rng.normal(0, np.sqrt(variance), len(labels))[index]
        return total

    # Growth falters over the first two years and then levels off.
    haz = -1.05 - 0.03 * age.clip(max=24) + 0.12 * girl + 0.12 * welfare + errors(HEIGHT_VARIANCES)
    haz += 0.035 * homes["schooling"] + 0.16 * homes["piped_water"] - 0.04 * homes["remoteness"]
    whz = -0.80 + 0.004 * age + 0.06 * girl + 0.06 * welfare + errors(WEIGHT_VARIANCES)
    whz += 0.015 * homes["schooling"] + 0.12 * homes["piped_water"] - 0.02 * homes["remoteness"]
    waz = 0.58 * haz + 0.68 * whz + rng.normal(0, 0.12, len(homes))
    return pd.DataFrame(
        {
            "child": child,
            "household": homes["household"],
            "age": age,
            "sex": np.where(girl, "girl", "boy"),
            # Kept inside the ranges that the WHO accepts as plausible.
            "haz": haz.clip(-5.99, 5.99).round(2),
            "waz": waz.clip(-5.99, 4.99).round(2),
            "whz": whz.clip(-4.99, 4.99).round(2),
        }
    )
