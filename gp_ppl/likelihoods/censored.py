"""Normal noise, where some values are only known to lie beyond a limit."""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats, Ints, Mask
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.inputs.labels import CENSORING_FORMS, LEFT, RIGHT
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.stable import normal_hazard
from gp_ppl.solvers.base import LOG_2PI

_LEAST_INFORMATION = 1e-12  # as a share of a measured row's


def check_sides(y: Floats, sides: Floats) -> None:
    """Refuse data that are all censored, and warn where the sides look swapped."""
    if sides.all():
        raise InputError("Every row is censored, so nothing sets the level of y. Give some measured rows.")
    for side, said, meant in ((RIGHT, "above", "left"), (LEFT, "below", "right")):
        limits = side * y[sides == side]
        measured = side * y[sides == 0]
        if len(limits) > 2 and limits.max() <= measured.min():
            warn(
                f"censored says that {len(limits):,} values lie {said} their limits, yet so does every measured "
                f'value. If they lie on the other side, mark them "{meant}". {CENSORING_FORMS}.'
            )


class Censored(LikelihoodFamily):
    """A normal density for measured rows, and its tail for the others. `per_row` says which tail: −1, 0 or 1."""

    takes_noise = True
    extra = "censored"
    default_per_row = 0.0

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        require(per_row, rows, np.isin(per_row, (LEFT, 0, RIGHT)), "censored", CENSORING_FORMS)

    def check_training(self, data: Dataset) -> None:
        check_sides(data.y, data.extras.get("censored", np.zeros(len(data))))

    def remedy(self, too_narrow: bool) -> str:
        return 'Try transform="log" if y is positive, or another distribution by gp.Likelihood.'

    def _standardised(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Mask, Floats]:
        """The residuals in sds, where they are censored, and there the sides."""
        z, sides = np.broadcast_arrays((self.working(y, per_row)[0] - f[0]) / parameters[0], per_row)
        censored = np.broadcast_to(np.not_equal(per_row, 0), z.shape)
        return z, censored, sides[censored]

    def _log_jacobian(self, y: Floats) -> Floats | float:
        return 0.0

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        z, censored, sides = self._standardised(y, f, parameters, per_row)
        density = np.asarray(-0.5 * z**2 + (self._log_jacobian(y) - np.log(parameters[0]) - 0.5 * LOG_2PI))
        density[censored] = special.log_ndtr(-sides * z[censored])
        return density

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        z, censored, sides = self._standardised(y, f, parameters, per_row)
        pull = z.copy()
        pull[censored] = sides * normal_hazard(sides * z[censored])
        return Scores([pull / parameters[0]], [pull * z - ~censored])

    def log_tail(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        return special.log_ndtr(-side * self._standardised(y, f, parameters, per_row)[0])

    def tail_scores(self, y: Floats, side: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        z = self._standardised(y, f, parameters, per_row)[0]
        pull = side * normal_hazard(side * z)
        return Scores([pull / parameters[0]], [pull * z])

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        z, censored, sides = self._standardised(y, f, parameters, per_row)
        share = np.ones(z.shape)
        beyond = np.minimum(sides * z[censored], 1e3)  # Further out it would cancel.
        hazard = normal_hazard(beyond)
        share[censored] = np.maximum(hazard * (hazard - beyond), _LEAST_INFORMATION)
        return [share / parameters[0] ** 2]

    def parameter_information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        z, censored, _ = self._standardised(y, f, parameters, per_row)
        share = self.information(y, f, parameters, per_row)[0] * parameters[0] ** 2
        return [np.where(censored, share * (1 + z**2), 2.0)]

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        below = self.cdf(y, f, parameters, per_row)
        return np.where(per_row == LEFT, 0.0, below), np.where(per_row == RIGHT, 1.0, below)

    def _limited(
        self, pm: ModuleType, family: Tensor, arguments: dict[str, object], per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        """A PyMC distribution with these rows censored."""
        if not np.any(per_row):
            return family, arguments
        sides = {"lower": LEFT, "upper": RIGHT}
        limits = {k: np.where(per_row == s, y, s * np.inf) if s in per_row else None for k, s in sides.items()}
        return partial(pm.Censored, dist=family.dist(**arguments)), dict(limits)


class CensoredNormal(Censored):
    """What the normal likelihood becomes with `censored=`. It predicts values as they are before any censoring."""

    keyword = "censored_normal"

    def check_training(self, data: Dataset) -> None:
        if "censored" not in data.extras:
            raise InputError(f"A censored_normal likelihood needs censored=, for each row. {CENSORING_FORMS}.")
        super().check_training(data)

    def in_scipy(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[str, tuple[Floats, ...]]:
        return "norm", (f[0], parameters[0])

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return self._limited(pm, pm.Normal, {"mu": f[0], "sigma": parameters[0]}, per_row, y)
