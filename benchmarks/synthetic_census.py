"""A synthetic census of any size, and a survey of it, for the timings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

POVERTY_LINE = 6_000.0
HOUSEHOLDS_PER_CLUSTER = 100
_ROW_GROUP = 500_000


@dataclass(frozen=True)
class Workload:
    households: int
    areas: int
    covariates: int
    survey: int
    shuffled: bool = False

    @property
    def terms(self):
        return [f"x{i}" for i in range(self.covariates)]

    @property
    def clusters(self):
        return self.households // HOUSEHOLDS_PER_CLUSTER

    def _rows(self, rng, cluster):
        """Half the covariates are dummies, as in a real census."""
        fixed = np.random.default_rng(0)
        sizes = fixed.lognormal(0, 0.6, self.areas)
        area = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (cluster + 0.5) / self.clusters)
        frame = pd.DataFrame(
            {"area": area, "ea": cluster, "members": rng.integers(1, 9, len(area))}
        )
        for number, term in enumerate(self.terms):
            values = rng.normal(size=len(area)) + fixed.normal(0, 0.3, self.areas)[area]
            frame[term] = (values > 0).astype(np.int8) if number % 2 else values.round(3)
        return frame

    def draw_survey(self):
        rng = np.random.default_rng(1)
        cluster = rng.choice(self.clusters, self.survey // 10, replace=False).repeat(10)
        frame = self._rows(rng, cluster)
        slopes = rng.normal(0, 0.55 / np.sqrt(self.covariates), self.covariates)
        index = frame[self.terms].to_numpy() @ slopes
        effects = rng.normal(0, 0.13, self.areas)[frame.area]
        effects += rng.normal(0, 0.16, self.clusters)[cluster] + rng.normal(0, 0.42, len(frame))
        return frame.assign(income=np.exp(9.1 + index - index.mean() + effects))

    def write_census(self, folder):
        path = Path(folder) / f"{self.households}-{self.covariates}-{self.shuffled}.parquet"
        if path.exists():
            return path
        rng, writer = np.random.default_rng(2), None
        for start in range(0, self.households, _ROW_GROUP):
            rows = np.arange(start, min(start + _ROW_GROUP, self.households))
            cluster = rows // HOUSEHOLDS_PER_CLUSTER
            if self.shuffled:
                cluster = rng.integers(self.clusters, size=len(rows))
            table = pa.Table.from_pandas(self._rows(rng, cluster))
            writer = writer or pq.ParquetWriter(path, table.schema)
            writer.write_table(table)
        writer.close()
        return path


SMALL = Workload(1_000_000, 200, 10, 10_000)
NATIONAL = Workload(10_000_000, 1_600, 30, 40_000)
