"""The hyperparameters and coefficients of a fit, by the names that users see."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from gp_ppl.arrays import Floats
from gp_ppl.formula.predictor import variable_name
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.coefficients import coefficient_draws
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.priors.hyperparameter import Hyperparameters

_MOST_ADDED_ELEMENTS = 20  # A longer variable that the user added stays out of the summary.
_PRIOR_DRAWS = 20_000  # These give a smooth outline of a prior in a plot.


@dataclass
class Variables:
    """Every value has the shape (chains, draws, ...), unless it says otherwise."""

    specification: Specification
    thetas: Sequence[Floats]  # for each GP, and then for the likelihood
    gps: Sequence[LatentPosterior]
    has_functions: bool  # whether the fit also holds the GPs at the rows
    groups: Mapping[str, xr.Dataset]  # Their "posterior" holds what the user added to the PyMC model.
    seed: int

    def parameters(self) -> Iterator[tuple[str, tuple[str, ...], Floats]]:
        """Yield the name, labels and values of each free or derived hyperparameter."""
        # Some ArviZ versions drop an empty posterior, so one with nothing else holds the fixed values.
        is_empty = not (self.has_functions or any(map(len, self.specification.priors)))
        for group, thetas in zip(self.specification.hyperparameters, self.thetas, strict=True):
            for parameter in group.all if is_empty else group.free:
                if not parameter.hidden:
                    yield parameter.name, parameter.labels, parameter.values(thetas)
            for name, labels, function in group.derived:
                yield name, labels, function(thetas) if labels else function(thetas)[..., 0]

    def scalars(self) -> dict[str, Floats]:
        """Return the values of each free, derived or added element."""
        free: dict[str, Floats] = {}
        derived: dict[str, Floats] = {}
        specification = self.specification
        for prior, group, thetas in zip(specification.priors, specification.hyperparameters, self.thetas, strict=True):
            hidden = {name for parameter in group.all if parameter.hidden for name in parameter.element_names}
            slots = zip(prior.names, prior.slots, strict=True)
            free |= {name: thetas[..., slot] for name, slot in slots if name not in hidden}
            derived |= _derived(group, thetas)
        return free | derived | _elements(self.groups.get("posterior", xr.Dataset()))

    @cached_property
    def coefficients(self) -> dict[str, Floats]:
        """The values of each coefficient. A single θ gets one chain of many."""
        by_name = coefficient_draws(self.gps, self.specification.likelihood.prefixes, self.seed)
        return {name: values.reshape(len(self.thetas[0]), -1) for name, values in by_name.items()}

    @property
    def stated_coefficients(self) -> dict[str, Floats]:
        """The `coefficients` of a formula, which stand beside the hyperparameters under names of their own."""
        if not self.specification.predictors or self.thetas[0].shape[:2] == (1, 1):
            return {}
        sampled = {name for gp in self.gps if (term := gp.regression.mean_term) for name in term.mean.parameters}
        taken = {*self.specification.likelihood.latent_names, "chain", "draw", "row"}
        taken |= {name for name, _, _ in self.parameters()} - sampled
        return {
            variable_name(f"{name}_coefficient" if name in taken else name): values
            for name, values in self.coefficients.items()
            if name not in sampled and np.ptp(values)
        }

    def quantities(self) -> dict[str, Floats]:
        """Return all that a summary lists: the coefficients of a formula, and then the `scalars`."""
        return self.stated_coefficients | self.scalars()

    @cached_property
    def prior_draws(self) -> dict[str, Floats]:
        """One flat array of draws from the prior of each free or derived element."""
        by_name: dict[str, Floats] = {}
        for prior, group in zip(self.specification.priors, self.specification.hyperparameters, strict=True):
            thetas = prior.draw(np.random.default_rng(0), _PRIOR_DRAWS)
            by_name |= dict(zip(prior.names, thetas[:, prior.slots].T, strict=True)) | _derived(group, thetas)
        return by_name


def _derived(group: Hyperparameters, thetas: Floats) -> dict[str, Floats]:
    by_name: dict[str, Floats] = {}
    for name, labels, function in group.derived:
        names = [f"{name}[{label}]" for label in labels] or [name]
        by_name |= dict(zip(names, np.moveaxis(function(thetas), -1, 0), strict=True))
    return by_name


def _elements(posterior: xr.Dataset) -> dict[str, Floats]:
    by_name: dict[str, Floats] = {}
    for name, variable in posterior.items():
        if variable[0, 0].size > _MOST_ADDED_ELEMENTS:
            continue
        axes = [variable[dimension].to_numpy() for dimension in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            label = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
            by_name[f"{name}[{label}]" if index else str(name)] = variable.to_numpy()[:, :, *index].astype(float)
    return by_name
