"""Saved results: a zip file of Parquet tables and a JSON manifest with a format version.

Every version that was ever written must stay readable. To change the format, raise
`FORMAT_VERSION`, migrate older manifests in `load`, and add a fixture to the tests.
"""

import io
import json
import zipfile
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saekit import __version__
from saekit.core.estimates import Estimates, ModelSummary
from saekit.core.fingerprints import plain
from saekit.core.messages import SaekitError
from saekit.core.pseudo_census import PseudoCensus
from saekit.core.release import ReleaseRule
from saekit.core.runtime import TABLE_SUFFIXES, replacing

FORMAT_VERSION = 1
MANIFEST = "manifest.json"

Tables = dict[str, pd.DataFrame]


def save_estimates(estimates: Estimates, path: Path) -> Path:
    """Write estimates, and their pseudo-census if they have one."""
    details = estimates.details
    tables = {"table": estimates.table.assign(withheld=estimates.withheld)}
    tables["hierarchy"] = estimates.hierarchy
    tables |= {f"details/{name}": table for name, table in details.items()}
    manifest: dict[str, Any] = {
        "contents": "estimates",
        "area": estimates.area,
        "kinds": estimates.kinds,
        "notes": estimates.notes,
        "provenance": estimates.provenance,
        "rule": asdict(estimates.rule),
        "details": list(details),
    }
    if (model := estimates.model) is not None:
        manifest["model"] = asdict(model)
        tables["coefficients"] = manifest["model"].pop("coefficients")
    if (replicates := estimates.replicates) is not None:
        tables["replicates"] = _draws_table(replicates.to_numpy())
    if estimates.pseudo_census is not None:
        manifest["pseudo_census"] = _pack_pseudo_census(estimates.pseudo_census, tables)
    return _write(path, manifest, tables)


def save_pseudo_census(pseudo_census: PseudoCensus, path: Path) -> Path:
    """Write a pseudo-census alone."""
    tables: Tables = {}
    description = _pack_pseudo_census(pseudo_census, tables)
    return _write(path, {"contents": "pseudo_census", "pseudo_census": description}, tables)


def load(path: str | PathLike[str]) -> Any:
    """Open the `Estimates` or `PseudoCensus` that ``.save(path)`` wrote, in any earlier release."""
    path = Path(path)
    if not path.is_file():
        raise SaekitError(f"There is no file {path}. Check the name and the folder.")
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format_version"] > FORMAT_VERSION:
                raise SaekitError(
                    f"{path.name} was saved by saekit {manifest['saekit_version']}, in a format "
                    f"newer than saekit {__version__} knows. Install the newer saekit."
                )
            tables = {
                name.removesuffix(".parquet"): pd.read_parquet(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
                if name.endswith(".parquet")
            }
        return _unpack(manifest, tables)
    except SaekitError:
        raise
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError, OSError) as error:
        raise SaekitError(
            f"{path.name} is damaged, or was not written by .save() ({error}). Use another copy; "
            "to open a table of data, use read_table."
        ) from error


def _draws_table(draws: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(draws, columns=[f"draw_{i + 1}" for i in range(draws.shape[1])])


def _pack_pseudo_census(pseudo_census: PseudoCensus, tables: Tables) -> dict[str, Any]:
    tables["pseudo_census/cells"] = pseudo_census.cells
    tables["pseudo_census/poor"] = _draws_table(pseudo_census.poor.T)
    names = ("area", "levels", "covariates", "provenance")
    return {name: getattr(pseudo_census, name) for name in names}


def _write(path: Path, manifest: dict[str, Any], tables: Tables) -> Path:
    if path.suffix.lower() in TABLE_SUFFIXES:
        raise SaekitError(
            f"save writes saekit's own format, which is not {path.suffix}. Name the file "
            f"'{path.stem}.saekit'. For a spreadsheet use sae.report(estimates, out='release', "
            "parts=['data']), or estimates.table.to_csv('estimates.csv')."
        )
    header = {"format": "saekit", "format_version": FORMAT_VERSION, "saekit_version": __version__}
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        text = json.dumps(plain(header | manifest), ensure_ascii=False, indent=2)
        archive.writestr(MANIFEST, text.encode("utf-8"))
        for name, table in tables.items():
            bare = table.copy(deep=False)
            bare.attrs = {}
            archive.writestr(f"{name}.parquet", bare.to_parquet(compression="zstd"))
    return path


def _unpack(manifest: dict[str, Any], tables: Tables) -> Estimates | PseudoCensus | None:
    pseudo_census = model = None
    if "pseudo_census" in manifest:
        pseudo_census = PseudoCensus(
            cells=tables["pseudo_census/cells"],
            poor=tables["pseudo_census/poor"].to_numpy().T,
            **manifest["pseudo_census"],
        )
    if manifest["contents"] == "pseudo_census":
        return pseudo_census
    if "model" in manifest:
        model = ModelSummary(coefficients=tables["coefficients"], **manifest["model"])
    withheld = tables["table"].pop("withheld")
    return Estimates(
        _table=tables["table"],
        _area=manifest["area"],
        _kinds=manifest["kinds"],
        _hierarchy=tables["hierarchy"],
        _provenance=manifest["provenance"],
        _notes=tuple(manifest["notes"]),
        _model=model,
        _details={name: tables[f"details/{name}"] for name in manifest["details"]},
        _replicates=tables["replicates"].to_numpy() if "replicates" in tables else None,
        _pseudo_census=pseudo_census,
        _rule=ReleaseRule(**manifest["rule"]),
        _withheld=withheld.to_numpy(),
    )
