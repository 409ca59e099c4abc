"""`gp.Likelihood`: any distribution of PyMC's as a likelihood."""

import copy
import inspect
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.dataset import Dataset, require
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LikelihoodFamily, Rows, Scores, Tensor
from gp_ppl.likelihoods.counts import scale_behind_link
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting, is_symbolic
from gp_ppl.priors.joint import JointPrior, typical_theta
from gp_ppl.pymc_bridge import keywords
from gp_ppl.pymc_bridge.peaks import rough_peaks
from gp_ppl.pymc_bridge.quadrature import Quadrature

_PER_ROW = {"exposure": 1.0, "trials": 1.0, "y_error": 0.0}  # with their values for a new row
_REACH = {"identity": 1e15, "log": 60.0, "logit": 30.0}  # of the search for a peak in f
_STEP = 1e-5  # of a central difference
_PRIOR_DRAWS = 20
_SEARCHED_ROWS = 2000


class Likelihood(LikelihoodFamily):
    """A likelihood from any PyMC distribution: continuous, discrete, censored, truncated, or your own.

    `gp.fit(..., censored=)` marks rows whose y is only a limit. Files hold no code, so `gp.load` asks for the
    function again, under the name "likelihood".

    Parameters
    ----------
    function : callable
        `function(f, **values)` returns the distribution of y given the GP's value f, made by `.dist`. It works on f
        element by element. If it has an argument `exposure`, `trials` or `y_error`, it gets that column of `gp.fit`.
    **hyperparameters : Prior, float or list
        Each names its posterior variable. A list, or a prior with a list of parameters, gives a vector.

    Examples
    --------
    >>> import pymc as pm
    >>> def weibull(f, k):
    ...     return pm.Weibull.dist(k, pm.math.exp(f))
    >>> gp.Likelihood(weibull, k=gp.Prior("Gamma", alpha=2, beta=1))
    weibull(k=Gamma(alpha=2.0, beta=1.0))
    """

    keyword = "custom"
    takes_function = True
    moment_nodes = 8  # its moments are integrals themselves

    def __init__(self, function: Callable[..., Tensor], /, **hyperparameters: Setting) -> None:
        from gp_ppl.pymc_bridge.distribution import Distribution

        arguments = inspect.signature(function).parameters if callable(function) else {}
        taken = [name for name in _PER_ROW if name in arguments and name not in hyperparameters][:1]
        self.function = function
        self._settings = keywords.checked_keywords("Likelihood", function, hyperparameters, 1, taken)
        for name in hyperparameters.keys() & {"f", "y", "kernel", "row"}:
            raise InputError(f"The name {name!r} is in use. Call this hyperparameter of gp.Likelihood something else.")
        slots = keywords.register(own := Hyperparameters(), self._settings)
        if any(is_symbolic(setting) for parameter in own.all for setting in parameter.settings):
            raise InputError("A hyperparameter of gp.Likelihood is a PyMC expression. Give a gp.Prior or a number.")
        self._distribution = Distribution(function, slots, own.fixed_theta(), "".join(taken))
        self.discrete = self._distribution.discrete
        self.real = tuple(np.flatnonzero(~own.logged()).tolist())
        # Other families state these for their class.
        extra = taken[0] if taken else "censored"
        vars(self).update(extra=extra, default_per_row=_PER_ROW.get(extra, 0.0), link=self._distribution.link)
        self._trials = np.vstack([typical_theta(own), JointPrior(own).draw(np.random.default_rng(0), _PRIOR_DRAWS)])
        self._width = 1.0  # a typical change in f
        self._peaks: dict[bytes, Floats] = {}
        self._latest: tuple[Floats, Quadrature] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_peaks": {}, "_latest": None}

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "")
        listed = ", ".join(f"{key}={value}" for key, value in self._settings.items())
        return (name if name.isidentifier() else self.keyword) + (listed and f"({listed})")

    def settings(self) -> dict[str, Setting | Kernel]:
        return dict(self._settings)

    def register(self, hyperparameters: Hyperparameters) -> None:
        keywords.register(hyperparameters, self._settings)

    def bound(self, data: Dataset, kernel: Kernel) -> LikelihoodFamily:
        bound = copy.copy(self)
        vars(bound)["_width"] = float(np.nan_to_num(np.std(bound.working(data.y, self._per_row_of(data))[0]))) or 1.0
        return bound

    def _per_row_of(self, data: Dataset) -> Floats:
        return self.packed(data.extras, len(data))

    def check(self, data: Dataset) -> None:
        if self.discrete:
            require(data.y, data.rows, data.y % 1 == 0, "y", f"The likelihood {self} takes whole numbers")

    def check_training(self, data: Dataset) -> None:
        possible = np.isfinite(self._searched(data.y, self._per_row_of(data)))
        require(
            data.y,
            data.rows,
            possible,
            "y",
            f"No f gives it a finite density under {self}. Check the row, or the limits",
        )

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        if self.extra == "censored":
            require(per_row, rows, np.isin(per_row, (-1, 0, 1)), "censored", 'Give "left", "right" or "none"')

    def _searched(self, y: Floats, per_row: Floats) -> Floats:
        """Each row's peak in f. A row that is impossible at typical hyperparameters is tried at others."""
        pairs = np.array(np.broadcast_arrays(y, per_row), dtype=float)
        if (known := self._peaks.get(key := pairs.tobytes())) is None:
            distinct, inverse = np.unique(pairs.reshape(2, -1), axis=1, return_inverse=True)
            found = np.full(distinct.shape[1], np.nan)
            for theta in self._trials:
                pending = np.flatnonzero(np.isnan(found))
                for chunk in chunks(len(pending), _SEARCHED_ROWS):
                    found[pending[chunk]] = self._search(distinct[:, pending[chunk]], theta)
            known = found[inverse.ravel()]
            self._peaks = dict(list(self._peaks.items())[-3:]) | {key: known}
        return known.reshape(pairs.shape[1:])

    def _search(self, pairs: Floats, theta: Floats) -> Floats:
        y, per_row = pairs
        with np.errstate(all="ignore"):
            return rough_peaks(lambda f: self.log_density(y, [f], theta, per_row), y, _REACH[self.link])

    def working(self, y: Floats, per_row: Floats) -> list[Floats]:
        return [np.nan_to_num(self._searched(y, per_row))]

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return scale_behind_link(residual) if self.discrete else OutputScale.of(residual)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return y / per_row if self.extra in ("exposure", "trials") else y

    def _cells(self, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        return [f[0], per_row, *(parameters[slot] for slot in self._distribution.free)]

    def _is_censored(self, per_row: Floats) -> bool:
        return self.extra == "censored" and bool(np.any(per_row))

    def log_density(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        own = self._distribution
        function = own.censored_log_density if self._is_censored(per_row) else own.log_density
        return np.fmax(function(y, *self._cells(f, parameters, per_row))[0], -np.inf)

    def scores(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Scores:
        own = self._distribution
        cells = self._cells(f, parameters, per_row)
        function = own.censored_slopes if self._is_censored(per_row) else own.slopes
        slopes = function(y, *cells) if function else [np.array(np.nan)] * (len(cells) - 1)
        by_parameters = [np.zeros(np.broadcast(y, *cells).shape)] * len(parameters)
        for slot, slope in zip([None, *own.free], slopes, strict=True):
            if slot is not None and slot not in self.real:
                slope = slope * parameters[slot]
            if not np.isfinite(slope).all():  # PyTensor also differentiates the branches that are not taken
                slope = np.where(np.isfinite(slope), slope, self._difference(y, f, parameters, per_row, slot))
            if slot is None:
                by_f = slope
            else:
                by_parameters[slot] = slope
        return Scores([by_f], by_parameters)

    def _difference(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats, slot: int | None) -> Floats:
        """By one hyperparameter, or by f. Where y is impossible it is 0."""
        step = _STEP * (self._width if slot is None else np.std(self._trials[:, slot]) if slot in self.real else 1.0)

        def moved(change: float) -> Floats:
            own = [v if i != slot else v + change * (1.0 if i in self.real else v) for i, v in enumerate(parameters)]
            return self.log_density(y, [f[0] + change] if slot is None else f, own, per_row)

        with np.errstate(invalid="ignore"):
            return np.nan_to_num((moved(step) - moved(-step)) / (2 * step), posinf=0.0, neginf=0.0)

    def information(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> list[Floats]:
        """The curvature; or where the density bends less or the other way, that of a normal with its slope and fall."""
        step = 100 * _STEP * self._width
        points = f[0] - step, f[0], f[0] + step, self.working(y, per_row)[0]
        below, here, above, peak = (self.log_density(y, [point], parameters, per_row) for point in points)
        with np.errstate(all="ignore"):
            secant = ((above - below) / (2 * step)) ** 2 / (1 + 2 * np.maximum(peak - here, 0.0))
            found = np.fmax((2 * here - above - below) / step**2, secant)
        return [np.maximum(np.where(np.isfinite(found), found, 1 / step**2), (_STEP / self._width) ** 2)]

    def _quadrature(
        self, f: Rows, parameters: Rows, per_row: Floats, *more: Floats
    ) -> tuple[Quadrature, tuple[int, ...]]:
        """The latest is kept, as a search for a quantile asks many times about the same distributions."""
        arrays = np.broadcast_arrays(*more, *self._cells(f, parameters, per_row))[len(more) :]
        cells = np.reshape(arrays, (len(arrays), -1)).astype(float)
        latest = self._latest
        own = self._distribution
        if latest is None or not np.array_equal(latest[0], cells):
            latest = self._latest = cells, Quadrature(own.log_density, own.outline, cells, self.discrete)
        return latest[1], arrays[0].shape

    def _verified(self, quadrature: Quadrature) -> Quadrature:
        if quadrature.failed_share() > 0.01:
            warn(
                f"The density of {self} could not be integrated to 1 at some points, so predictions of "
                "new observations are unreliable there. Check that it is normalised, and valid for every f."
            )
        return quadrature

    @np.errstate(all="ignore")
    def moments(self, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        quadrature, shape = self._quadrature(f, parameters, per_row)
        mean, variance = self._verified(quadrature).moments()
        return mean.reshape(shape), variance.reshape(shape)

    @np.errstate(all="ignore")
    def cdf(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        if (log_cdf := self._distribution.log_cdf) is not None:
            y = np.floor(np.clip(y, -(2.0**62), 2.0**62)) if self.discrete else y
            return np.exp(log_cdf(y, *self._cells(f, parameters, per_row))[0])
        quadrature, shape = self._quadrature(f, parameters, per_row, y)
        return self._verified(quadrature).cdf(np.broadcast_to(y, shape).ravel()).reshape(shape)

    @np.errstate(all="ignore")
    def quantile(self, level: Floats, f: Rows, parameters: Rows, per_row: Floats) -> Floats:
        if (function := self._distribution.quantile) is not None:
            return function(level, *self._cells(f, parameters, per_row))[0]
        quadrature, shape = self._quadrature(f, parameters, per_row, level)

        def cdf(y: Floats) -> Floats:
            return self.cdf(y.reshape(shape), f, parameters, per_row).ravel()

        return quadrature.quantile(np.broadcast_to(level, shape).ravel(), cdf).reshape(shape)

    def probability_range(self, y: Floats, f: Rows, parameters: Rows, per_row: Floats) -> tuple[Floats, Floats]:
        below, up_to = super().probability_range(y, f, parameters, per_row)
        if not self.discrete:
            lower, upper, lower_atom, upper_atom, *_ = self._distribution.outline(*self._cells(f, parameters, per_row))
            piled = ((y == lower) & (lower_atom > 0)) | ((y == upper) & (upper_atom > 0))
            below = np.where(piled, up_to - np.exp(np.minimum(self.log_density(y, f, parameters, per_row), 0.0)), below)
        if self._is_censored(per_row):
            return np.where(per_row < 0, 0.0, below), np.where(per_row > 0, 1.0, up_to)
        return below, up_to

    def in_pymc(
        self, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        return self._distribution.observe, {"f": f[0], "parameters": parameters, "per_row": per_row}
