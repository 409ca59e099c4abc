"""The one interface to every way to a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version

import numpy as np

from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inference import effort, nuts
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.modes import Mode
from gp_ppl.planning.prepare import Prepared
from gp_ppl.policy import PROPAGATION
from gp_ppl.posterior.draws import Draws, Run
from gp_ppl.posterior.plausibility import implausibilities
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.solvers.base import Solver

Seed = int | np.random.Generator | None
PLANNING = "Finding the mode and a method (the first run also compiles)"
_RECORDED = ("gp_ppl", "pymc", "nutpie", "arviz", "numpy", "scipy", "numba")


def checked_seed(seed: Seed) -> int:
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number("seed", seed, 0) % 2**63


def new_run(kind: str, seed: Seed) -> Run:
    def installed(name: str) -> str:
        try:
            return version(name)
        except PackageNotFoundError:
            return "unknown"

    return Run(kind, checked_seed(seed), versions={name: installed(name) for name in _RECORDED})


def with_doubts(draws: Draws) -> Draws:
    """Return the draws, with a problem for each thing about them that is implausible."""
    draws.run.problems += [problem for problem in implausibilities(draws) if problem not in draws.run.problems]
    return draws


class Inference(ABC):
    """`method` is None for "auto", and `candidates` holds the methods that may serve each GP.

    Planning is deterministic and done once, when it is first needed.
    """

    solves_per_value = PROPAGATION.usual_solves

    def __init__(
        self, specification: Specification, method: Method | None, candidates: Sequence[Sequence[Method]]
    ) -> None:
        self.specification = specification
        self.method = method
        self.candidates = candidates
        self.automatic = method is None
        self._in_user_units = specification.observation.log_density_in_user_units

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        run = new_run("nuts", seed)
        run.settings |= {"draws": settings.draws, "tune": settings.tune, "chains": settings.chains}
        with single_blas_thread():
            effort.suggest_additive(
                self.specification.regression(), self.candidates[0], self.solves_per_value, settings
            )
            return with_doubts(self.sample_as(settings, run))

    @property
    def general(self) -> "Inference":
        """The inference that does not rest on any special structure of the model."""
        return self

    def optimise(self, kind: str, restarts: int | None, seed: Seed, progress: bool) -> Draws:
        """Return a point estimate of the `kind` "likelihood" or "map"."""
        with single_blas_thread():
            draws = with_doubts(self._optimise(restarts, new_run(kind, seed), progress))
        for optimum in draws.run.optima:
            optimum["log_marginal_likelihood"] = self._in_user_units(optimum["log_marginal_likelihood"])
        return draws

    def log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        """Return log p(y | θ) in the user's units."""
        return self._in_user_units(self._log_marginal_likelihood(values, fitted))

    def _log_marginal_likelihood(self, values: Mapping[str, Setting], fitted: Draws | None) -> float:
        raise InputError("This model has no marginal likelihood in closed form. Use Fit.log_evidence.")

    def laplace_evidence(self, mode: Mode, rows: Ints | slice = slice(None)) -> float:
        """Return the log evidence of some rows in the user's units, by the normal approximation at their `mode`."""
        return self._in_user_units(mode.log_mass, rows)

    @abstractmethod
    def pymc_planner(self) -> "PyMCPlanner":
        """Return the inference whose solvers a PyMC model of the same posterior takes."""

    def sample_as(self, settings: nuts.Settings, run: Run) -> Draws:
        """Sample, and record in `run` how that went."""
        raise NotImplementedError

    @abstractmethod
    def _optimise(self, restarts: int | None, run: Run, progress: bool) -> Draws: ...


class PyMCPlanner(Inference):
    """An inference on the exact posterior, whose solvers can therefore serve in a PyMC model too."""

    def pymc_planner(self) -> "PyMCPlanner":
        return self

    @property
    @abstractmethod
    def gp_plans(self) -> list[Prepared]:
        """The plan for each GP."""

    @abstractmethod
    def pymc_parts(self, fitted: Draws | None) -> tuple[list[Solver], list[Floats]]:
        """Return a solver for each GP, and a typical θ for each GP and then for the likelihood."""
