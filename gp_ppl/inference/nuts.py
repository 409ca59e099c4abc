"""NUTS by nutpie, on a log density that is already compiled, in coordinates whitened around its mode."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gp_ppl import compat, limits
from gp_ppl.arrays import Floats, Ints
from gp_ppl.errors import InputError, probability, unknown_name, whole_number
from gp_ppl.inference.nutpie_model import nutpie_model, whitened
from gp_ppl.native.threads import available_cores, limit_new_thread, single_blas_thread
from gp_ppl.planning.modes import Objective
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.progress import Wait
from gp_ppl.tasks import Executor, checked_executor

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
}
OTHER_SAMPLERS = {"pymc": "PyMC", "numpyro": "NumPyro"}  # They run on the model of `Model.to_pymc`.
SAMPLERS = ("auto", "emulator", "nuts", *OTHER_SAMPLERS)
DEFAULT_DRAWS = 4000  # in all chains
DEFAULT_TUNE = 200  # short, because the chains start whitened and near the mode
_POLLING_SECONDS = 1.0
_LEAST_KEPT = 10  # draws of an interrupted chain


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    tune: int = DEFAULT_TUNE
    chains: int = 4
    cores: int | None = None
    target_accept: float | None = None
    progress: bool = True
    sampler: str = "auto"
    executor: Executor = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "chains", whole_number("chains", self.chains, 1, limits.CHAINS))
        for name in ("draws", "tune"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 1, limits.DRAWS // self.chains))
        if self.sampler not in SAMPLERS:
            raise unknown_name("sampler", self.sampler, SAMPLERS)
        object.__setattr__(self, "executor", checked_executor(self.executor))
        if self.cores is not None:
            whole_number("cores", self.cores, 1)
        if self.target_accept is not None:
            probability("target_accept", self.target_accept)

    @property
    def should_mix(self) -> bool:
        """Whether chains that fail their diagnostics cannot blame their length, or the user's `target_accept`."""
        return not self.target_accept and self.is_long

    @property
    def is_long(self) -> bool:
        """Whether there are draws enough for good chains to pass their diagnostics."""
        return self.draws * self.chains >= 5 * TOLERANCES.least_ess

    def lengthened(self, times: int) -> "Settings":
        longer = copy.copy(self)
        object.__setattr__(longer, "draws", times * self.draws)
        return longer


class Chains(NamedTuple):
    points: Floats  # (chains, draws, size)
    statistics: dict[str, Floats]
    incomplete: bool

    @classmethod
    def empty(cls, settings: Settings) -> "Chains":
        """Return as many draws as were asked for, of nothing."""
        shape = settings.chains, settings.draws
        return cls(np.empty((*shape, 0)), {"diverging": np.zeros(shape, dtype=bool)}, False)

    @property
    def flat(self) -> Floats:
        return self.points.reshape(self.points.shape[0] * self.points.shape[1], -1)

    def followed_by(self, later: "Chains") -> "Chains":
        """Return each chain with one from another run on the same density after it."""
        statistics = {name: np.hstack([values, later.statistics[name]]) for name, values in self.statistics.items()}
        return Chains(np.hstack([self.points, later.points]), statistics, later.incomplete)

    def thinned(self, step: int) -> "Chains":
        """Return every `step`th draw, with the steps and divergences of those before it."""
        if step == 1 or (self.incomplete and self.points.shape[1] < step * _LEAST_KEPT):
            return self
        kept = np.arange(step - 1, self.points.shape[1], step)
        statistics = {name: values[:, kept] for name, values in self.statistics.items()}
        for name, gather in (("diverging", np.any), ("reached_max_treedepth", np.any), ("n_steps", np.sum)):
            if name in statistics:
                statistics[name] = gather([self.statistics[name][:, kept - back] for back in range(step)], axis=0)
        return Chains(self.points[:, kept], statistics, self.incomplete)

    def resampled(self, log_weights: Floats, draws: int, rng: np.random.Generator) -> "Chains":
        """Repeat or drop each draw by its weight, in place, so that R-hat and ESS see what that costs.

        This is the importance Markov chain of Andral, Douc, Marival and Robert (2024).
        """
        return self.taken(self.kept_by(log_weights, draws, rng))

    def kept_by(self, log_weights: Floats, draws: int, rng: np.random.Generator) -> Ints:
        """Return the (chains, draws) positions that `resampled` takes."""
        return np.array([Weights(logs).resample(draws, rng) for logs in log_weights.reshape(self.points.shape[:2])])

    def taken(self, kept: Ints) -> "Chains":
        """Return the draws at some (chains, draws) positions within each chain."""
        chains = np.arange(len(kept))[:, None]
        statistics = {name: values[chains, kept] for name, values in self.statistics.items()}
        return Chains(self.points[chains, kept], statistics, self.incomplete)


def sample(
    density: Objective,
    centre: Floats,
    root: Floats,
    settings: Settings,
    target_accept: float,
    seed: int,
    power: float = 1.0,
) -> Chains:
    """Run NUTS once. `root` whitens the leading coordinates, and any others are taken as standard normal already.

    The density is raised to `power`.
    """
    size = len(centre)
    lead = len(root)
    log_density = whitened(density, centre, root, power)

    def start(chain_seed: int) -> Floats:
        """Draw from the Laplace approximation, and pull the point in where the density falls off faster."""
        limit_new_thread()  # nutpie calls this first, on the chain's thread
        u = np.random.default_rng(chain_seed).standard_normal(size)
        peak = log_density(np.zeros(size))[0]
        for _ in range(20):
            if log_density(u)[0] > peak - u @ u - 5:
                break
            u /= 2
        return u

    failures: list[BaseException] = []
    with single_blas_thread():
        model, parallel, drawn = nutpie_model(density, centre, root, power, start, failures)
        sampler = compat.nutpie.sample(
            model,
            draws=max(settings.draws, settings.chains),  # ArviZ warns of fewer
            tune=settings.tune,
            chains=settings.chains,
            cores=min(settings.cores or (available_cores() if parallel else 1), settings.chains),
            seed=seed,
            target_accept=target_accept,
            progress_bar=settings.progress,
            save_warmup=False,
            blocking=False,
        )
        trace, interrupted = _wait(sampler, drawn, settings)
    if failures:
        raise failures[0]
    u = trace["posterior"]["u"].to_numpy()
    kept = _finished(u) if interrupted else (slice(None), slice(settings.draws))
    statistics = {ours: trace["sample_stats"][theirs].to_numpy()[kept] for ours, theirs in _STATISTICS.items()}
    points = centre + u[kept]
    points[..., :lead] = centre[:lead] + u[kept][..., :lead] @ root.T
    return Chains(points, statistics, interrupted)


def _wait(sampler: Any, drawn: Ints, settings: Settings) -> tuple[Any, bool]:
    """Return the trace and whether it was interrupted. Meanwhile, say how long the count of `drawn` draws will take."""
    quicker = 'sampler="auto"' if settings.sampler == "nuts" else "Model.optimize() for a point estimate"
    wait = Wait("sampling", settings.progress, f"{quicker}, fewer rows or inputs, or more cores")
    try:
        while True:
            with suppress(TimeoutError):
                return sampler.wait(timeout=_POLLING_SECONDS), False
            wait.update(drawn[0] / (settings.chains * (settings.tune + settings.draws)))
    except KeyboardInterrupt:
        try:
            return sampler.abort(), True
        except (ValueError, KeyError, TypeError):  # no chain has a draw yet
            raise KeyboardInterrupt from None
    except RuntimeError as error:
        if "initialization" not in str(error).lower():
            raise
        raise InputError(f"NUTS could not start: {error}. Check that priors and fixed values suit the data.") from error


def _finished(u: Floats) -> tuple[Any, ...]:
    """Return the chains and the length that keep the most draws, since all chains must be equally long."""
    lengths = np.isfinite(u).all(axis=2).sum(axis=1)
    length = max(lengths, key=lambda length: length * np.sum(lengths >= length), default=0)
    if length < _LEAST_KEPT:
        raise KeyboardInterrupt
    return lengths >= length, slice(length)


def joint_statistics(parts: list[dict[str, Floats]]) -> dict[str, Floats]:
    """Combine the statistics of independent runs, each on some of the hyperparameters."""
    joined = {"diverging": np.any, "reached_max_treedepth": np.any, "lp": np.sum, "energy": np.sum, "n_steps": np.sum}
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: joined.get(name, np.max)([part[name] for part in parts], axis=0) for name in shared}  # type: ignore[operator]
