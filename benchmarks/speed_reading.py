"""Time and memory of streaming a synthetic census of 30 columns through Census.

    python benchmarks/speed_reading.py --format parquet --rows 1000000 10000000

The first pass over a text or Stata file includes the reading that settles its types.
"""

import argparse
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import saekit as sae

ROWS_PER_PART = 500_000


def part(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    ea = np.sort(rng.integers(0, 48_000, rows))
    columns = {
        "municipality": pd.Categorical.from_codes(ea // 30, [f"{i:04}" for i in range(1600)]),
        "ea": ea,
        "roof": pd.Categorical.from_codes(rng.integers(0, 3, rows), ["metal", "thatch", "tile"]),
    }
    columns |= {f"count{i}": rng.integers(0, 12, rows, dtype=np.int8) for i in range(19)}
    columns |= {f"real{i}": rng.normal(size=rows).round(4) for i in range(8)}
    return pd.DataFrame(columns)


def write(path: Path, rows: int) -> None:
    starts = range(0, rows, ROWS_PER_PART)
    parts = (part(min(ROWS_PER_PART, rows - start), start) for start in starts)
    if path.suffix == ".dta":
        pd.concat(parts).to_stata(path, write_index=False, version=118)
        return
    schema = pa.Table.from_pandas(part(1, 0)).schema
    opener = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with opener(path, schema) as writer:
        for frame in parts:
            writer.write_table(pa.Table.from_pandas(frame))


def peak_memory() -> str:
    status = Path("/proc/self/status")
    if not status.exists():
        return "not measured"
    lines = status.read_text(encoding="utf-8").splitlines()
    return f"{next(int(line.split()[1]) for line in lines if 'VmHWM' in line) / 1024:.0f} MiB"


def stream(path: Path) -> str:
    warnings.simplefilter("ignore", sae.SaekitWarning)
    census, passes = sae.Census(path), []
    for _ in range(2):
        wall, processor = time.perf_counter(), time.process_time()
        rows = sum(len(chunk) for chunk in census.chunks(census.columns))
        passes.append(
            f"{time.perf_counter() - wall:.1f} s ({time.process_time() - processor:.1f} s CPU)"
        )
    return f"{rows:>11,} rows: first pass {passes[0]}, later {passes[1]}, peak {peak_memory()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", choices=["parquet", "csv", "dta"], default="parquet")
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    arguments = parser.parse_args()
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"census.{arguments.format}")
            write(path, rows)
            # A fresh process, so that the peak is that of reading alone.
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                print(arguments.format, fresh.submit(stream, path).result(), flush=True)


if __name__ == "__main__":
    main()
