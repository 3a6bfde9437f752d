"""Time and memory of joining a synthetic person file, in random order, to its households.

python benchmarks/speed_preparation.py --households 2000000
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from speed_census import watch_memory

import saekit as sae

PARTS = 20


def write(folder: Path, households: int) -> int:
    """Both files, a part at a time. A household's members are spread over the whole file."""
    rng, people = np.random.default_rng(0), 0
    for name in ("homes", "persons"):
        (folder / name).mkdir()
    for part, ids in enumerate(np.array_split(rng.permutation(households), PARTS)):
        homes = pd.DataFrame({"ea": ids // 100, "hh": ids % 100, "roof": 1 + ids % 3})
        homes.to_parquet(folder / "homes" / f"{part}.parquet")
        for member in range(1, 9):
            rows = homes.loc[ids % 8 >= member - 1, ["ea", "hh"]]
            rows = rows.assign(relation=member, age=rng.integers(0, 80, len(rows)))
            rows.to_parquet(folder / "persons" / f"{member}-{part}.parquet")
            people += len(rows)
    return people


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--households", type=int, default=2_000_000)
    households = parser.parse_args().households
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        people = write(folder, households)
        peak, start = watch_memory(), time.process_time()
        summaries = {
            "members": "count()",
            "children": "mean(age < 15)",
            "head_age": "value(age, relation == 1)",
        }
        census = sae.Census(
            folder / "homes",
            recode={"roof": {3: 2}},
            join={"file": folder / "persons", "on": ["ea", "hh"], "summarise": summaries},
            derive={"town": "ea // 30"},
        )
        counted = sum(chunk["members"].sum() for chunk in census.chunks(census.columns))
    assert counted == people
    seconds, memory = time.process_time() - start, peak[0] / 2**30
    print(f"{households:,} households, {people:,} persons: {seconds:.0f} CPU s, {memory:.2f} GiB")


if __name__ == "__main__":
    main()
