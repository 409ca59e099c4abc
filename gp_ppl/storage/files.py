"""The netCDF container."""

import hashlib
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gp_ppl import compat
from gp_ppl.errors import InputError
from gp_ppl.outputs import PathLike, as_path, writable, write_atomically
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.export import inference_data
from gp_ppl.storage.migrations import migrate
from gp_ppl.storage.model_record import Functions, Record
from gp_ppl.storage.records import fit_record, restore

FORMAT = 3
Saved = tuple[Draws, Method | None]
_OWN_GROUP = "gp_ppl"
_CHECKSUM = "gp_ppl_checksum"


def _groups(draws: Draws, method: Method | None, prefix: str) -> dict[str, xr.Dataset]:
    record, arrays = fit_record(draws, method)
    # Flat arrays need no shared dimensions, and empty ones, which netCDF handles badly, need only a shape.
    record["shapes"] = {name: [values.dtype.name, list(values.shape)] for name, values in arrays.items()}
    variables = {name: (f"{name}.index", values.ravel()) for name, values in arrays.items() if values.size}
    groups = compat.groups_of(inference_data(draws)) | {
        _OWN_GROUP: xr.Dataset(variables, attrs={"record": json.dumps(record)})
    }
    return {prefix + name: _storable(group) for name, group in groups.items()}


def _checksum(tree: xr.DataTree) -> str:
    """Return a digest of the JSON records. HDF5 checks the arrays, but not text."""
    records = sorted(node.attrs["record"] for node in tree.subtree if node.name == _OWN_GROUP)
    return hashlib.sha256("".join([tree.attrs.get("comparison", ""), *records]).encode()).hexdigest()


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return the group with a visible sign for each NUL in its labels, which HDF5 cannot hold. Records keep them."""
    texts = {name: labels for name, labels in group.coords.items() if labels.dtype.kind in "UOT" and labels.ndim == 1}
    marked = {
        name: (labels.dims, [label.replace("\0", "␀") for label in labels.to_numpy()])
        for name, labels in texts.items()
        if any(isinstance(label, str) and "\0" in label for label in labels.to_numpy())
    }
    return group.assign_coords(marked)


def _write(path: PathLike, groups: dict[str, xr.Dataset], attributes: dict[str, Any]) -> None:
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"gp_ppl_format": FORMAT} | attributes)} | groups)
    tree.attrs[_CHECKSUM] = _checksum(tree)
    for node in tree.subtree:
        for variable in node.data_vars.values():
            variable.encoding = {"fletcher32": True} if variable.dtype.kind in "biuf" and variable.ndim else {}
    # Built in memory, because HDF5 does not recover well from a write that fails.
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getbuffer())


def save_fit(draws: Draws, method: Method | None, path: PathLike) -> None:
    _write(writable(path), _groups(draws, method, "/"), {})


def save_comparison(fits: Sequence[Saved], record: Record, path: PathLike) -> None:
    groups: dict[str, xr.Dataset] = {}
    for position, (draws, method) in enumerate(fits):
        groups |= _groups(draws, method, f"/fit_{position}/" if position else "/")
    _write(writable(path), groups, {"comparison": json.dumps(record)})


def read(path: PathLike, functions: Functions) -> tuple[list[Saved], Record | None]:
    """The fits in a file, and the record of their comparison if it is one."""
    source = as_path(path)
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    damaged = f"{source} is not a whole gp_ppl file: it is truncated, damaged or of another kind. Save the fit again."
    try:
        with xr.open_datatree(source, engine="h5netcdf", phony_dims="sort") as opened:
            tree = opened.load()
    except Exception as error:  # HDF5 reports damage with many kinds of error
        raise InputError(damaged) from error
    version = tree.attrs.get("gp_ppl_format")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{source} is a netCDF file, but gp_ppl did not write it. Open it with ArviZ or xarray.")
    if version > FORMAT:
        raise InputError(f"{source} has format {version}, newer than this gp_ppl reads ({FORMAT}). Upgrade gp_ppl.")
    try:
        if (version >= 3 or _CHECKSUM in tree.attrs) and tree.attrs[_CHECKSUM] != _checksum(tree):
            raise InputError(damaged)
        comparison = json.loads(tree.attrs["comparison"]) if "comparison" in tree.attrs else None
        own = [functions.get(name) for name in (comparison["names"] if comparison else [""])]
        given = [{**functions, **(extra if isinstance(extra, Mapping) else {})} for extra in own]
        return [
            _restore(tree[f"fit_{i}"] if i else tree, int(version), chosen) for i, chosen in enumerate(given)
        ], comparison
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(damaged) from error


def _restore(node: xr.DataTree, version: int, functions: Functions) -> Saved:
    own = node[_OWN_GROUP]
    record = json.loads(own.attrs["record"])
    arrays = {
        name: np.array(own[name].values, dtype).reshape(shape) if all(shape) else np.empty(shape, dtype)
        for name, (dtype, shape) in record["shapes"].items()
    }
    migrate(record, arrays, version)
    return restore(record, arrays, {name: child.to_dataset() for name, child in node.children.items()}, functions)
