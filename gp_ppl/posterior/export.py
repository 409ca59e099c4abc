"""A fit as ArviZ takes it."""

from typing import Any

import numpy as np
import xarray as xr

from gp_ppl import compat
from gp_ppl.inputs.constant_data import constant_data
from gp_ppl.posterior.draws import Draws


def inference_data(draws: Draws) -> compat.InferenceData:
    """Return the draws, the data and any added groups in ArviZ's form."""
    data = draws.specification.data
    sample = ("chain", "draw")
    coords: dict[str, Any] = {name: np.arange(n) for name, n in zip(sample, draws.shape, strict=True)}
    posterior = xr.Dataset(coords=coords, attrs={"inference_library": "gp_ppl"})
    for name, values in draws.variables.stated_coefficients.items():
        posterior[name] = xr.DataArray(values, dims=sample)
    for name, elements, values in draws.variables.parameters():
        labels = {f"{name}_input": list(elements)} if elements else {}
        posterior[name] = xr.DataArray(values, dims=(*sample, *labels), coords=labels)
    for name, values in zip(draws.specification.likelihood.latent_names, draws.latents, strict=False):
        posterior[name] = xr.DataArray(values, dims=(*sample, "row"), coords={"row": data.rows})
    groups = {
        "posterior": posterior,
        "constant_data": constant_data(data),
        "observed_data": xr.Dataset({"y": ("row", data.y)}, {"row": data.rows}),
    }
    if draws.statistics:
        groups["sample_stats"] = xr.Dataset({k: (sample, v) for k, v in draws.statistics.items()}, coords)
    for name, group in draws.groups.items():
        ours = groups.get(name, xr.Dataset()).drop_vars(list(group.data_vars), errors="ignore")
        alike = all(ours.sizes.get(dimension, size) == size for dimension, size in group.sizes.items())
        groups[name] = (
            xr.merge([ours, group], join="override", compat="override", combine_attrs="override") if alike else group
        )
    return compat.inference_data(groups)
