"""The inputs, as ArviZ's group `constant_data`."""

import xarray as xr

from gp_ppl.inputs.dataset import Dataset


def constant_data(data: Dataset) -> xr.Dataset:
    """X as a mean function sees it (dates in days since 1970, levels by their place), and what is known of each row."""
    extras = {name: ("row", values) for name, values in data.extras.items()}
    X = ("row", "column"), data.inputs.as_given(data.x)
    return xr.Dataset({"X": X} | extras, {"row": data.rows, "column": data.inputs.names})
