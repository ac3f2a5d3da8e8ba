"""The format of `posterior.nc`: ArviZ's groups, the welfare draws, and the record as JSON text. It holds no code."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import InputError
from bayesmerge.runs.record import FitRecord, as_json
from bayesmerge.runs.saved import SavedFit
from bayesmerge.tables.spec import Table
from bayesmerge.tables.writing import atomic

FORMAT_VERSION = 2


def all_groups(fit: SavedFit) -> dict[str, xr.Dataset]:
    """The fit's groups with one more, `study`, that carries the record and the tables."""
    tables = {
        name: {"simulated": t.simulated, "supplied": t.supplied, "rows": t.frame.index.tolist()}
        | {"columns": t.frame.to_dict("list")}
        for name, t in fit.tables.items()
    }
    # Attributes cannot hold None, booleans or dicts, and are not compressed; JSON text and bytes get round both.
    study = xr.Dataset(
        {"tables_json": ("byte", np.frombuffer(json.dumps(tables).encode(), np.uint8))},
        attrs={"format_version": FORMAT_VERSION, "record_json": as_json(fit.record)},
    )
    return {**fit.groups, "study": study}


def write_netcdf(fit: SavedFit, path: Path, attributes: Mapping[str, str]) -> None:
    """Write atomically. The file is built in memory first, since HDF5 does not recover from a full disk."""
    groups = all_groups(fit)
    encoding = {
        f"/{name}": {
            str(key): {"zlib": True, "shuffle": True} for key, values in group.items() if values.ndim and values.size
        }
        for name, group in groups.items()
    }
    root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, **attributes})
    content = xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(engine="h5netcdf", encoding=encoding)
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def read_netcdf(path: Path) -> SavedFit:
    """Read the whole file into memory."""
    if not path.is_file():
        raise InputError(f"{path}: does not exist. Give the folder that `bayesmerge run` or `fit.save` wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: child.to_dataset().load().drop_encoding() for name, child in tree.children.items()}
        study = groups.pop("study")
        version = int(study.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: has format {version}, from a later release. Upgrade bayesmerge to open it.")
        tables = {
            name: Table(
                pd.DataFrame(t["columns"], pd.Index(t["rows"], name="row")),
                f"{path}, table {name}",
                {},
                t["simulated"],
                t.get("supplied", False),
            )
            for name, t in json.loads(study["tables_json"].to_numpy().tobytes()).items()
        }
        if "welfare" in groups and "followed" not in groups["welfare"]:  # Format 1 followed no branch.
            never = xr.zeros_like(groups["welfare"]["converged"])
            groups["welfare"] = groups["welfare"].assign(followed=never, branch_ended=never, branch_jump=0.0 * never)
        return SavedFit(groups, FitRecord(**json.loads(study.attrs["record_json"])), tables)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path}: is damaged or is not a bayesmerge fit ({error!r}). Restore it or fit again."
        ) from None
