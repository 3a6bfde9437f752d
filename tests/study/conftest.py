"""A small part of Kelamora (synthetic data) as an office's files, and studies of it."""

import itertools
import shutil

import pandas as pd
import pytest

import saekit as sae
from saekit.study.document import write_study

REGIONS = ["01", "02"]


def _part(frame):
    return frame[frame["region"].isin(REGIONS)].reset_index(drop=True)


@pytest.fixture(scope="session")
def frames():
    survey, census = _part(sae.datasets.survey()), _part(sae.datasets.census())
    children = _part(sae.datasets.children("census"))
    keep = census["household"].isin(survey["household"]) | (census.index % 10 == 0)
    areas = _part(sae.datasets.areas())
    for event, rate in (("births_then", 0.03), ("births_now", 0.028)):
        areas[event] = (areas["population"] * rate + areas["clinics"]).round()
    counts = census.groupby(["municipality", "region", "roof"], as_index=False).size()
    return {
        "survey": survey,
        "survey_2025": _part(sae.datasets.survey(2025)),
        "census": census[keep].reset_index(drop=True),
        "areas": areas,
        "counts": counts.rename(columns={"size": "count"}),
        "children": _part(sae.datasets.children("survey")),
        "child_census": children[::4].reset_index(drop=True),
        "milk": sae.datasets.milk(),
    }


@pytest.fixture(scope="session")
def files(frames, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name, frame in frames.items():
        frame.to_parquet(folder / f"{name}.parquet", index=False)
    _part(sae.datasets.boundaries()).to_file(folder / "municipalities.geojson")
    return folder


class Office:
    """A folder with the files, in which to write studies."""

    def __init__(self, folder):
        self.folder, self._numbers = folder, itertools.count(1)

    @staticmethod
    def settings():
        return {
            "title": "A test (synthetic data)",
            "survey": {"file": "survey.parquet", **sae.datasets.DESIGN},
            "census": {"file": "census.parquet", "cluster": "ea", "size": "members"},
            "areas": {"area": "municipality", "levels": ["province", "region"]},
            "estimate": {
                "method": "census_eb",
                "formula": "income ~ schooling + roof + urban",
                "transform": "log",
                "poverty_line": 12000,
                "n_bootstrap": 5,
            },
            "report": {"parts": ["data"]},
        }

    def study(self, **changes):
        """The usual study with some keys changed. None removes a key or a section."""
        settings = self.settings()
        for name, change in changes.items():
            is_section = isinstance(change, dict)
            settings[name] = settings.get(name, {}) | change if is_section else change
        return self.write(settings)

    def write(self, settings):
        return write_study(settings, self.folder / f"study{next(self._numbers)}.toml")

    def problems(self, **changes):
        return sae.check_study(self.study(**changes))

    def change(self, name, edit):
        path = self.folder / f"{name}.parquet"
        frame = pd.read_parquet(path)
        edit(frame)
        frame.to_parquet(path)

    @staticmethod
    def run(path):
        return sae.load(sae.run_study(path)["estimates.saekit"])


@pytest.fixture
def office(files, tmp_path):
    return Office(shutil.copytree(files, tmp_path / "office"))
