"""Small synthetic files for the readers' tests."""

import pandas as pd
import pytest


@pytest.fixture
def clean():
    return pd.DataFrame(
        {
            "municipality": ["0101", "0102", "0201", "0202", "0203"],
            "name": ["São José", "Peñas, Alta", "Nan", "Côte", "Ost"],
            "income": [1234.5, 23456.75, 980.25, 1234567.5, -12.5],
            "members": [3, 4, 1200, 5, 2],
            "roof type": ["tin", "tile", "tin", "thatch", "tile"],
            "rate": [0.125, 0.5, None, 0.25, 0.3],
        }
    )


@pytest.fixture
def save(tmp_path):
    """Write text or bytes, exactly as given, and return the path."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Make files of a few hundred rows take the path that large ones do."""
    monkeypatch.setattr("saekit.data.readers.delimited.PIECE_SIZE", 400)
    monkeypatch.setattr("saekit.data.readers.delimited._SAMPLE_SIZE", 150)
    monkeypatch.setattr("saekit.data.readers.reader.BLOCK_ROWS", 37)
    monkeypatch.setattr("saekit.data.readers.statistical._CELLS_PER_BLOCK", 100)
