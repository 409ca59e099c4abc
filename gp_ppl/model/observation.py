"""How y arises from the latent GPs: the likelihood, what it knows of each row, and any transform of y."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.errors import unknown_name
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.labels import INTERVAL
from gp_ppl.likelihoods.base import LINKS, LikelihoodFamily, Rows
from gp_ppl.model.transforms import Transform

MAIN = "f"  # This names the first GP of every model.
UNDO_TRANSFORM = "transform"  # This stands in the place of a link, for the inverse of the transform of y.


class Scale(NamedTuple):
    """Something that can be predicted: one GP, by its position, through the inverse of a link."""

    gp: int
    link: str


@dataclass(frozen=True)
class ObservationModel:
    """`data.y` is in the user's units. The likelihood and the solvers see `y`, which is that after the `transform`."""

    likelihood: LikelihoodFamily
    data: Dataset
    transform: Transform | None = None

    @cached_property
    def y(self) -> Floats:
        return self.modelled(self.data.y)

    @cached_property
    def per_row(self) -> Floats:
        """What the likelihood knows of each training row."""
        return self.likelihood.packed(self.data.extras, len(self.data))

    def modelled(self, y: Floats) -> Floats:
        """Return values in the user's units as the likelihood sees them."""
        return y if self.transform is None else self.transform.forward(y)

    def in_user_units(self, y: Floats) -> Floats:
        """Undo `modelled`."""
        return y if self.transform is None else self.transform.inverse(y)

    def check(self, y: Floats, row_data: Mapping[str, Floats], rows: Ints) -> None:
        """Raise an error if new observations, in the user's units, cannot come from this model."""
        if self.transform is not None:
            self.transform.check(y, rows, "y_new")
        self.likelihood.check(replace(self.data, y=self.modelled(y), extras=dict(row_data), rows=rows))

    def _censoring_codes(self, per_row: Floats) -> Floats:
        is_censored = "censored" in self.likelihood.row_data
        return self.likelihood.field(per_row, "censored") if is_censored else np.zeros(len(per_row))

    def censoring(self, per_row: Floats) -> Floats:
        """Return for each row −1 or 1 if its value lies anywhere below or above y, and otherwise 0."""
        codes = self._censoring_codes(per_row)
        return np.where(codes == INTERVAL, 0.0, codes)

    def is_measured(self, per_row: Floats) -> Mask:
        """Return whether each observation is a value. The score of a bound is a probability, and has no units."""
        return self._censoring_codes(per_row) == 0

    def jacobian_powers(self, per_row: Floats) -> Floats:
        """Return how many times the log slope of the transform counts in each row's score."""
        return self.is_measured(per_row) * self.likelihood.weights(per_row)

    @cached_property
    def _log_jacobians(self) -> Floats:
        if self.transform is None:
            return np.zeros(len(self.data))
        return self.jacobian_powers(self.per_row) * self.transform.log_slope(self.data.y)

    def log_densities(self, f: Rows, parameters: Rows) -> Floats:
        """Return the log density of each training row in the user's units, given the GPs there."""
        return self.likelihood.log_density(self.y, f, parameters, self.per_row) + self._log_jacobians

    def log_density_in_user_units(self, log_density: float, rows: Ints | slice = slice(None)) -> float:
        """Return a solver's joint log density of the modelled `y` in some `rows` as one of the user's y."""
        return log_density + float(self._log_jacobians[rows].sum())

    def position(self, name: str) -> int:
        """Return the place of a GP, given its own name or that of the likelihood's parameter that it sets."""
        names = list(self.likelihood.latent_names)
        if name in self.likelihood.parameter_links:
            return self.scales[name].gp
        if name not in names:
            raise unknown_name("GP", name, [*names, *self.likelihood.parameter_links])
        return names.index(name)

    @cached_property
    def scales(self) -> dict[str, Scale]:
        """Everything that can be predicted without the noise, by the name that `scale=` takes."""
        scales = {"latent": Scale(0, "identity"), "response": Scale(0, self.likelihood.link)}
        for gp, (parameter, link) in enumerate(self.likelihood.parameter_links.items(), 1):
            scales[parameter] = Scale(gp, link)
        if self.transform is not None:
            undone = Scale(0, UNDO_TRANSFORM)
            scales |= {"latent": undone, "response": undone, "transformed": Scale(0, "identity")}
        return scales

    def scale(self, name: str) -> Scale:
        """Return one of `scales`, or raise an error that lists them."""
        if name not in self.scales:
            raise unknown_name("scale", name, self.scales)
        return self.scales[name]

    def response(self, scale: str) -> Callable[[Floats], Floats]:
        """Return the function from a GP's values to those on `scale`."""
        link = self.scale(scale).link
        return self.in_user_units if link == UNDO_TRANSFORM else LINKS[link].inverse
