"""From the user's data and arguments to a model."""

from collections.abc import Callable
from typing import Any

from gp_ppl.api.fit import Fit
from gp_ppl.api.model import Model
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.partitions import is_partitioned, partitioned_dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.mean import Mean
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.planning.methods.base import Method


def build(
    X: Any,
    y: Any,
    kernel: Kernel | str = "matern52",
    *,
    method: Method | str = "auto",
    likelihood: LikelihoodFamily | str = "normal",
    mean: str | float | Mean | Callable[[Floats], Any] = "constant",
    noise: Any = None,
    noise_variance: Any = None,
    noise_by: str | int | None = None,
    y_error: Any = None,
    exposure: Any = None,
    trials: Any = None,
    censored: Any = None,
) -> Model:
    """A GP model of y on X. Nothing is sampled, and everything is in the units of X and y.

    `mean` is "constant" or "linear" (estimated), a number, or a function of an array (rows, columns).
    `noise` is an sd: None for the default prior, a number, or a `Prior`. `y_error` holds known sds of the
    measurements, which add to the noise. `exposure` and `trials` belong to count and binomial likelihoods.
    """
    parts = as_kernel(kernel), as_likelihood(likelihood)
    chosen = as_method(method)
    data = dataset_of(X, y, parts[1].takes_labels, y_error=y_error, exposure=exposure, trials=trials, censored=censored)
    return Model(Specification(data, *parts, mean, noise, noise_variance, noise_by=noise_by), chosen)


def dataset_of(X: Any, y: Any, labelled: bool = False, **extras: Any) -> Dataset:
    if isinstance(X, Dataset):  # already checked, for several models
        return X
    if not is_partitioned(X):
        return make_dataset(X, y, labelled, **extras)
    for name in (name for name, values in extras.items() if values is not None):
        raise InputError(f"Data on disk take no {name}. Load them into memory.")
    return partitioned_dataset(X, y)


SAMPLE_OPTIONS = ("draws", "tune", "chains", "seed", "progress", "cores", "target_accept", "sampler", "executor")
PER_ROW_OPTIONS = ("y_error", "exposure", "trials", "censored")
BUILD_OPTIONS = ("method", "likelihood", "mean", "noise", "noise_variance", "noise_by", *PER_ROW_OPTIONS)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `build`, and those of `Model.sample`."""
    for name in options.keys() - {*SAMPLE_OPTIONS, *BUILD_OPTIONS}:
        raise unknown_name("argument", name, BUILD_OPTIONS + SAMPLE_OPTIONS)
    return {k: v for k, v in options.items() if k in BUILD_OPTIONS}, {
        k: v for k, v in options.items() if k in SAMPLE_OPTIONS
    }


def fit(X: Any, y: Any, kernel: Kernel | str = "matern52", **options: Any) -> Fit:
    """`build`, then `Model.sample`, with the arguments of both. With every hyperparameter fixed it only conditions."""
    for_build, for_sample = split_options(options)
    return build(X, y, kernel, **for_build).sample(**for_sample)
