"""Shims between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and between nutpie's versions."""

import ctypes
import dataclasses
import functools
import sys
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import special

from gp_ppl.arrays import Floats

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", category=FutureWarning, message=r"\s*ArviZ is undergoing")
    try:
        import arviz as az
    except FileNotFoundError:  # ArviZ 0.23 stamps a file once a day, and processes that start together race for it
        import arviz as az
    import nutpie as nutpie  # after ArviZ, which it imports

# Their classes differ between the generations.
InferenceData: TypeAlias = Any
ELPDData: TypeAlias = Any
_ARVIZ_1 = not version("arviz").startswith("0.")
# The name of the method by which an Op gives its vector-Jacobian product.
PULLBACK = "L_op" if version("pytensor").startswith("2.") else "pullback"
# The argument of `pm.sample` that passes options on to another library's NUTS.
NUTS_OPTIONS = "nuts_sampler_kwargs" if version("pymc").startswith("5.") else "nuts"
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_size_t] * 5)


@functools.cache
def nutpie_takes_callbacks() -> bool:
    """The C interface that nutpie offers to PyMC is not documented, so it has to pass a trial on a normal density."""
    if not version("nutpie").startswith("0.16.") or sys.maxsize < 2**32:
        return False
    room = np.zeros(8, np.uint8)
    double = ctypes.c_double.from_address

    def log_density(size: int, u: int, gradient: int, value: int, given_room: int) -> int:
        if (size, given_room) != (1, room.ctypes.data):
            return -1
        double(gradient).value = -double(u).value
        double(value).value = -0.5 * double(u).value ** 2
        return 0

    def keep_draw(size: int, kept_size: int, u: int, kept: int, given_room: int) -> int:
        if (size, kept_size, given_room) != (1, 1, room.ctypes.data):
            return -1
        double(kept).value = double(u).value
        return 0

    functions = [_C_FUNCTION(log_density), _C_FUNCTION(keep_draw)]
    first, second = (int(ctypes.cast(function, ctypes.c_void_p).value or 0) for function in functions)
    try:
        model = callback_model(1, first, second, room, lambda _: np.ones(1), functions)
        trace = nutpie.sample(model, draws=4, tune=4, chains=1, seed=0, progress_bar=False, save_warmup=False)
        return bool(np.allclose(trace["sample_stats"]["logp"], -0.5 * trace["posterior"]["u"].to_numpy()[..., 0] ** 2))
    except Exception:  # whatever has changed, the documented interface still works
        return False


def callback_model(size: int, log_density: int, keep_draw: int, room: Any, start: Any, owner: Any) -> Any:
    """A model of one vector "u" from the addresses of two C functions that take `room`. It keeps `owner` alive."""
    kind = nutpie.compile_pymc.CompiledPyMCModel
    fields = dict.fromkeys(field.name for field in dataclasses.fields(kind)) | {
        "compiled_logp_func": SimpleNamespace(address=log_density),
        "compiled_expand_func": SimpleNamespace(address=keep_draw),
        "initial_point_func": start,
        "user_data": room,
        "logp_func": owner,
        "n_expanded": size,
        "shape_info": (["u"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"u": (size,)},
        "_coords": {},
    }
    return kind(**fields)


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    return xr.DataTree.from_dict(dict(groups)) if _ARVIZ_1 else az.InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    if _ARVIZ_1:
        idata[name] = group
    else:
        idata.extend(az.InferenceData(**{name: group}), join="right")


def convergence(draws: Floats) -> tuple[float, float, float]:
    """R-hat, bulk ESS and tail ESS of one (chains, draws) array. One chain is compared with itself by halves."""
    if draws.shape[1] < 8 or np.ptp(draws) == 0:
        return np.nan, np.nan, np.nan
    chains = draws if len(draws) > 1 else draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    tail = az.ess(draws, method="tail", prob=(0.05, 0.95))
    return float(az.rhat(chains)), float(az.ess(draws, method="bulk")), float(tail)


def effective_draws(draws: Floats) -> float:
    """For the mean of one (chains, draws) array."""
    return float(az.ess(draws, method="mean"))


def smoothed_log_weights(log_likelihood: Floats, efficiency: float = 1.0) -> tuple[Floats, Floats]:
    """Normalised PSIS log weights for leaving out each row of a (rows, draws) array, and each Pareto k.

    `efficiency` is that of the chains, relative to independent draws.
    """
    try:
        log_weights, pareto_k = _psislw(log_likelihood, efficiency)
    except ValueError:  # ArviZ 1.x refuses a tail of equal weights. Such a row stays unsmoothed, and counts as bad.
        if len(log_likelihood) == 1:
            return special.log_softmax(-log_likelihood, axis=1), np.array([np.inf])
        parts = [smoothed_log_weights(row[None], efficiency) for row in log_likelihood]
        return np.vstack([weights for weights, _ in parts]), np.concatenate([k for _, k in parts])
    return log_weights, np.where(np.isnan(pareto_k), np.inf, pareto_k)


def _psislw(log_likelihood: Floats, efficiency: float) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        if _ARVIZ_1:
            from arviz_stats.base import array_stats

            return array_stats.psislw(log_likelihood, r_eff=efficiency, axis=-1)
        return az.psislw(-log_likelihood, reff=efficiency)


def elpd_data(pointwise: xr.DataArray, pareto_k: xr.DataArray, good_k: float, **totals: Any) -> Any:
    """`totals` are elpd, se, p, n_samples and n_data_points."""
    common = {
        "warning": not (pareto_k <= good_k).all(),
        "pareto_k": pareto_k,
        "scale": "log",
        "good_k": good_k,
    }
    if _ARVIZ_1:
        from arviz_stats import utils

        if hasattr(utils, "ELPDDataLOO"):
            return utils.ELPDDataLOO(**totals, **common, elpd_i=pointwise)
        return utils.ELPDData(kind="loo", **totals, **common, elpd_i=pointwise)
    fields = {"elpd_loo": totals.pop("elpd"), "se": totals.pop("se"), "p_loo": totals.pop("p")} | totals
    fields |= {"warning": common.pop("warning"), "loo_i": pointwise} | common
    return az.ELPDData(data=list(fields.values()), index=list(fields))
