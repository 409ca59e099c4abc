"""A model as the user stated it, and the checks that need no more than that and the data's form."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import OUTPUT, Dataset
from gp_ppl.kernels.base import ColumnChoice, Kernel, checked_columns, level_columns
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.limited import with_limits
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.likelihoods.weighted import with_weights_and_offsets
from gp_ppl.model.formulas import Formulas
from gp_ppl.model.mean import Mean
from gp_ppl.model.structure import across_outputs, default_kernel, with_completed_levels
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.refusals import Feature, refuse

ESTIMATED_MEANS = ("constant", "linear")


@dataclass(frozen=True)
class Statement:
    """The arguments of `gp.build` that say what the model is. A `kernel` of None is the default one."""

    kernel: Kernel | None
    likelihood: LikelihoodFamily
    mean: Any = "constant"
    noise: Setting = None
    noise_variance: Setting = None
    noise_by: str | int | None = None
    mean_by: ColumnChoice = None
    transform: str | float | None = None
    # A saved file holds what the data decided, so that later defaults cannot change its model.
    priors: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    box_cox_power: float | None = None
    # Inside a user's PyMC model a GP may have to be sampled, though its stand-in likelihood is normal.
    keeps_gp: bool = False
    formulas: Formulas | None = None  # They take the place of the kernel and of the mean.
    named_priors: Mapping[str, Setting] = field(default_factory=dict)  # the user's, by the names in the summary
    correlated_noise: bool = False

    @property
    def is_conjugate(self) -> bool:
        """Whether the noise is normal, so that the GP can be integrated out exactly."""
        return type(self.likelihood) is Normal and not self.keeps_gp

    def features(self, data: Dataset) -> set[Feature]:
        """Return those of the model's features that rule others out."""
        likelihood = self.likelihood
        present = {
            Feature.OUTPUT_NOISES: data.inputs.outputs and self.is_conjugate,
            Feature.Y_ERROR: "y_error" in data.extras,
            Feature.WEIGHTS: "weights" in data.extras,
            Feature.OFFSET: "offset" in data.extras,
            Feature.LIMITS: data.extras.keys() & {"y_upper", "entry"},
            Feature.NOT_NORMAL: type(likelihood) is not Normal,
            Feature.NO_NOISE: not likelihood.takes_noise,
            Feature.LINK: likelihood.link != "identity" or likelihood.support.has_probabilities,
            Feature.CATEGORICAL: likelihood.separable and likelihood.further_kernels,
            Feature.NOISE: self.noise is not None or self.noise_variance is not None,
            Feature.NOISE_BY: self.noise_by is not None and not (data.inputs.outputs and self.noise_by == OUTPUT),
            Feature.CORRELATED_NOISE: self.correlated_noise,
            Feature.MEAN_BY: self.mean_by,
            Feature.GIVEN_MEAN: not isinstance(self.mean, str),
            Feature.MEAN_PARAMETERS: isinstance(self.mean, Mean),
            Feature.TRANSFORM: self.transform is not None,
        }
        return data.features | {feature for feature, is_present in present.items() if is_present}

    def checked(self, data: Dataset) -> tuple["Statement", Dataset]:
        """Return the statement with its defaults filled in, and the data with the columns that it makes levels."""
        mean_by = checked_columns("mean_by", self.mean_by)
        noise_columns = checked_columns("noise_by", self.noise_by) or []
        if len(noise_columns) > 1:
            raise InputError("noise_by takes one column. To cross two, join them into one column of X.")
        noise_by = noise_columns[0] if noise_columns else None
        if self.noise is not None and self.noise_variance is not None:
            raise InputError("Give noise or noise_variance (its square), not both.")
        if not isinstance(self.correlated_noise, bool | np.bool_):
            raise InputError(f"correlated_noise is {self.correlated_noise!r}. Give True or False.")

        if self.formulas is not None:
            return self._from_formulas(self.formulas, data)
        data = data.with_levels(named_levels(self.kernel, self.likelihood, mean_by, noise_by))
        fixed = tuple(data.inputs.position(column) for column in mean_by or [])
        data = replace(data, inputs=replace(data.inputs, fixed=fixed))
        kernel = across_outputs(self.kernel or default_kernel(data, fixed), data.inputs)
        data = with_completed_levels(data, [kernel, *self.likelihood.further_kernels])
        likelihood = with_limits(self.likelihood.bound(data, kernel), data.extras)
        likelihood = with_weights_and_offsets(likelihood, data.extras)
        bound = replace(
            self,
            kernel=kernel,
            likelihood=likelihood,
            mean=_checked_mean(self.mean),
            noise_by=noise_by,
            mean_by=mean_by,
        )
        refuse(bound.features(data), likelihood=likelihood.keyword)
        if unused := sorted(data.extras.keys() - likelihood.row_data.keys()):
            name = unused[0]
            raise InputError(f"A {likelihood.keyword} likelihood takes no {name}. Drop it, or change the likelihood.")

        if data.inputs.outputs:  # Under normal noise, each output has a noise of its own.
            noise_by = OUTPUT if bound.is_conjugate else None
        return replace(
            bound,
            noise=checked_setting("noise", self.noise, zero_allowed=bound.is_conjugate),
            noise_variance=checked_setting("noise_variance", self.noise_variance, zero_allowed=bound.is_conjugate),
            noise_by=noise_by,
            transform=self.transform if isinstance(self.transform, bool) else _plain(self.transform),
        ), data

    def _from_formulas(self, formulas: Formulas, data: Dataset) -> tuple["Statement", Dataset]:
        if data.inputs.outputs:
            raise InputError("A formula takes one response. Stack the outputs, and name their column in by=.")
        data = data.with_levels(formulas.level_columns())
        formulas = formulas.on(data)
        likelihood = self.likelihood
        if formulas.parameters:
            likelihood = likelihood.with_gps({name: formulas.kernel_of(name) for name in formulas.parameters})
        plain = replace(self, kernel=formulas.kernel_of(None), likelihood=likelihood, formulas=None)
        checked, data = plain.checked(data)
        return replace(checked, formulas=formulas), data


def named_levels(kernel: Kernel | None, likelihood: LikelihoodFamily, *options: ColumnChoice) -> list[str | int]:
    """Return the columns that a model's statement makes levels, whatever they hold."""
    kernels = [*([kernel] if kernel else []), *likelihood.further_kernels]
    named = [column for option in options for column in checked_columns("A column of levels", option) or []]
    return [column for each in kernels for column in level_columns(each)] + named


def _plain(value: Any) -> Any:
    """Return any number as a Python float, which JSON can hold."""
    return float(value) if isinstance(value, Real) else value


def _checked_mean(mean: Any) -> Any:
    if isinstance(mean, Real) and np.isfinite(float(mean)):
        return float(mean)
    if callable(mean) or isinstance(mean, Mean) or (isinstance(mean, str) and mean in ESTIMATED_MEANS):
        return mean
    raise InputError(f'mean is {mean!r}. Give "constant", "linear", a number, a function of X, or a gp.Mean.')
