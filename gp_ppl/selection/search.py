"""A greedy search over sums of products of simple kernels."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.api.build import MeanChoice, build, split_options
from gp_ppl.api.model import Model, inference_of
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Seed
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.durations import Duration
from gp_ppl.inputs.folds import Folds
from gp_ppl.kernels.families.categorical import Categorical
from gp_ppl.kernels.text import as_kernel
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.starts import pilot_modes, pilot_rows, start_at
from gp_ppl.planning.validation_points import guessed_points
from gp_ppl.posterior.classes import is_nominal
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import stage
from gp_ppl.selection.compare import compare_models, shared_dataset
from gp_ppl.selection.comparison import Comparison
from gp_ppl.selection.question import Horizon, question_of
from gp_ppl.selection.ranking import Terms
from gp_ppl.solvers.dense import dense_cost
from gp_ppl.tasks import Executor, outcomes

NO_STRUCTURE = "constant"
_SCREENING_SHARE = 0.4  # of the time budget
_LEAST_GAIN = 3.0  # in log evidence, for a more complex kernel: odds of 20 to 1
_GRADIENTS_PER_DRAW = 12  # with a margin for planning, scoring and the error of cost estimates
_MOST_FACTORS = 2
_HYPERPARAMETERS = {"periodic": 2, "changepoint": 2, "linear": 0, "brownian": 0, "integrated_brownian": 0}
_TRENDS = ("brownian", "integrated_brownian")
_BEAM = 2  # structures whose neighbours are tried in each round
# Time is allotted as on a typical laptop, whatever this machine is, so that a seed gives one result everywhere.
_NOMINAL_CORES = 2
_GRADIENTS_PER_HYPERPARAMETER = 60  # to find a candidate's modes from all its starts
# In the cost of a gradient, an atom counts as so many factors.
_COMPILED_FACTORS = 4
_PYTHON_FACTORS = 24


class Atom(NamedTuple):
    kind: str
    column: int  # −1 for all together


Structure = tuple[tuple[Atom, ...], ...]


@dataclass(frozen=True)
class _Screened:
    log_evidence: float
    theta: Floats


def _text(structure: Structure, data: Dataset, periods: Iterator[float] | None = None) -> str:
    def atom_text(atom: Atom) -> str:
        kernel = as_kernel(atom.kind)
        options: dict[str, Setting] = (
            {"columns": data.inputs.names[atom.column]} if len(data.x) > 1 and atom.column >= 0 else {}
        )
        if atom.kind == "periodic" and periods is not None:
            period = float(f"{next(periods):.6g}")
            options["period"] = Duration(period) if data.inputs.columns[atom.column].in_days else period
        return repr(type(kernel)(**options))

    offsets = [repr(Categorical(columns=data.inputs.names[column])) for column in data.inputs.grouping]
    return " + ".join([*(" * ".join(map(atom_text, term)) for term in structure), *offsets]) or NO_STRUCTURE


def _neighbours(structure: Structure, columns: Sequence[int], times: Sequence[int], most_terms: int) -> list[Structure]:
    """One more term, one more factor, another smoothness, a product as a sum, or one term or factor fewer.

    Wandering trends and changepoints are tried only along `times`.
    """
    atoms = [Atom(kind, column) for column in columns for kind in ("se", "periodic", "linear", "matern32")]
    joint = [Atom("se", -1), Atom("matern32", -1)] if len(columns) > 1 else []
    drifting = [(Atom("periodic", column), Atom("se", column)) for column in columns]
    turning = [Atom(kind, column) for column in times for kind in (*_TRENDS, "changepoint")]
    terms = [*((atom,) for atom in joint + atoms + turning), *drifting]
    options = [(*structure, term) for term in terms if len(structure) < most_terms]
    for i, term in enumerate(structure):
        others = (*structure[:i], *structure[i + 1 :])
        first = term[0]
        for atom in atoms if len(term) < _MOST_FACTORS else []:
            # Two stationary factors on one input are again stationary, and add nothing new.
            alike = atom.column == first.column or first.column < 0
            if atom.kind != "matern32" and not (alike and {atom.kind, first.kind} <= {"se", "matern32", "matern12"}):
                options.append((*others, (*term, atom)))
        if len(term) == 1 and first.column in times and first.kind != "changepoint":
            options.append((*others, (first, Atom("changepoint", first.column))))
            if first.kind != "periodic":
                options += [(*others, (first._replace(kind=kind),)) for kind in ("linear", *_TRENDS)]
        if len(term) == 1 and first.kind in ("se", "matern32", "matern12"):
            options += [(*others, (first._replace(kind=kind),)) for kind in ("se", "matern32", "matern12")]
            options += [(*others, (first._replace(kind="linear"),))] if first.column >= 0 else []
        if len(term) > 1 and len(structure) < most_terms:
            options.append((*others, *((atom,) for atom in term)))
        options += [(*others, (atom,)) for atom in term]
        options.append(others)
    canonical = (tuple(sorted(tuple(sorted(term)) for term in option)) for option in options)
    return list(dict.fromkeys(canonical))


def _screen(data: Dataset, text: str, options: dict[str, Setting]) -> _Screened:
    """The Laplace evidence of the exact GP, with periods started from the periodogram."""
    options = options | {"method": "exact"}
    inference = inference_of(build(data, None, text, **options))
    regression = inference.specification.regression()
    with single_blas_thread():
        mode = pilot_modes(regression, one_of_many=True)[0]
    log_evidence = inference.laplace_evidence(mode) + regression.symmetry.log_orderings
    return _Screened(log_evidence, regression.prior.thetas(mode.z[None])[0])


def _screening_seconds(structure: Structure, data: Dataset) -> float:
    atoms = [atom for term in structure for atom in term]
    size = (
        1
        + len(structure)
        + sum(len(data.x) if atom.column < 0 else _HYPERPARAMETERS.get(atom.kind, 1) for atom in atoms)
    )
    factors = sum(_PYTHON_FACTORS if atom.kind in (*_TRENDS, "changepoint") else _COMPILED_FACTORS for atom in atoms)
    return 1e-6 * _GRADIENTS_PER_HYPERPARAMETER * size * (dense_cost(len(data), factors) + 200) / _NOMINAL_CORES


def _explore(
    data: Dataset,
    options: dict[str, Setting],
    most_terms: int,
    allotted: float,
    deadline: float,
    executor: Executor,
    progress: bool,
) -> tuple[dict[Structure, _Screened], Structure, bool]:
    """All that was screened, the winner, and whether time ran out: the seconds `allotted`, or the clock's."""
    columns = [column for column in data.inputs.numeric if np.ptp(data.x[column])]
    times = [column for column in columns if len(columns) == 1 or data.inputs.columns[column].in_days]
    leaders: list[Structure] = [()]
    screened = {leaders[0]: _screen(data, _text((), data), options)}
    seen = set(leaders)
    with stage("Screening kernels", progress) as report:
        while True:
            near = dict.fromkeys(
                option for leader in leaders for option in _neighbours(leader, columns, times, most_terms)
            )
            fresh = [option for option in near if option not in seen]
            seen |= set(fresh)
            costs = np.cumsum([_screening_seconds(structure, data) for structure in fresh])
            affordable = max(int(np.sum(costs <= allotted)), int(len(screened) == 1))
            out_of_time = affordable < len(fresh)
            fresh = fresh[:affordable]
            allotted -= costs[affordable - 1] if fresh else 0.0
            for position, result in outcomes(_screen, [(data, _text(s, data), options) for s in fresh], executor):
                if isinstance(result, _Screened):
                    screened[fresh[position]] = result
                elif not isinstance(result, InputError):
                    raise result
                report(0, f"{len(screened)} tried")
                if time.monotonic() > deadline:
                    out_of_time = True
                    break
            leaders = sorted(sorted(screened), key=lambda structure: -_merit(structure, screened[structure]))[:_BEAM]
            if not fresh or out_of_time:
                return screened, leaders[0], out_of_time


def _merit(structure: Structure, screened: _Screened) -> float:
    return screened.log_evidence - _LEAST_GAIN * sum(map(len, structure))


def _seconds(model: Model, theta: Floats, settings: nuts.Settings) -> float:
    regression = inference_of(model).specification.regression()
    validation_points = guessed_points(regression, [start_at(regression, theta)])
    cost = min(method.estimate(regression, validation_points) for method in inference_of(model).candidates[0])
    chains = settings.chains / min(_NOMINAL_CORES, settings.chains)
    return 2 + 1e-6 * cost * _GRADIENTS_PER_DRAW * (settings.draws + settings.tune) * chains


def _for_screening(
    specification: Specification, data: Dataset, options: dict[str, Setting]
) -> tuple[Dataset, dict[str, Setting]]:
    """Return data and options with normal noise. Other likelihoods are screened on each row's rough value of the GP."""
    if specification.conjugate:
        return data, options
    if is_nominal(specification.likelihood):
        raise InputError("search takes one GP, and classes without an order have one each. Search one class at a time.")
    observation = specification.observation
    working = specification.likelihood.working(observation.y, observation.per_row)[0]
    plain = {"likelihood": "normal", "transform": None, "noise": None, "noise_variance": None, "priors": None}
    return replace(data, y=working, extras={}, classes=()), options | plain


def _finalist(
    structure: Structure,
    found: _Screened,
    data: Dataset,
    options: dict[str, Setting],
    settings: nuts.Settings,
    allowed: float,
) -> tuple[Model, float, bool]:
    """Its model and likely time. Periods are fixed at their estimates where sampling them would take too long."""
    model = build(data, None, _text(structure, data), **options)
    seconds = _seconds(model, found.theta, settings)
    periods = found.theta[inference_of(model).specification.hyperparameters[0].slots_of("period")]
    if seconds <= allowed or not len(periods):
        return model, seconds, False
    fixed = build(data, None, _text(structure, data, iter(periods)), **options)
    faster = _seconds(fixed, found.theta, settings)
    return (fixed, faster, True) if faster < 0.7 * seconds else (model, seconds, False)


def search(
    X: Table,
    y: Table,
    *,
    time_budget: float = 180.0,
    max_terms: int = 4,
    finalists: int = 3,
    rank_by: str | Folds = "auto",
    horizon: Horizon = None,
    method: Method | str = "auto",
    transform: str | float | None = None,
    mean: MeanChoice = "constant",
    noise: Setting = None,
    draws: int = nuts.Settings.draws,
    tune: int = nuts.Settings.tune,
    chains: int = nuts.Settings.chains,
    seed: Seed = None,
    progress: bool = True,
    executor: Executor = None,
    **options: Setting,
) -> Comparison:
    """Find the structure of the data: trends, cycles, local variation and changepoints.

    Kernels are screened by their Laplace evidence on up to 320 rows, where each further factor must gain 3 nats.
    The best few are then sampled on all rows and compared.

    Parameters
    ----------
    X, y : array, Series or DataFrame
        As in `gp.fit`.
    time_budget : float
        In seconds. Work is allotted from estimated costs, so the result does not depend on the machine unless the
        clock itself runs out. One finalist is always sampled.
    max_terms : int
        The most terms in a sum.
    finalists : int
        The most kernels to sample.
    rank_by, horizon
        How the finalists are ranked, as in `gp.compare`.
    method, transform, mean, noise
        As in `gp.build`.
    draws, tune, chains, seed, progress
        As in `Model.sample`.
    executor : Executor or Dask client, optional
        Screens and fits kernels side by side.
    **options
        Any other argument of `gp.build` or `Model.sample`, such as `noise_by`, `y_error` or `cores`.

    Returns
    -------
    Comparison
        Of the finalists. Its `screening` lists every kernel that was tried.

    References
    ----------
    Duvenaud, Lloyd, Grosse, Tenenbaum and Ghahramani (2013), Structure discovery in nonparametric regression through
    compositional kernel search.

    Examples
    --------
    >>> x = np.linspace(0, 10, 40)
    >>> y = 2 * x + np.random.default_rng(0).normal(0, 1, 40)
    >>> found = gp.search(x, y, max_terms=1, finalists=1, seed=1, progress=False)
    >>> "linear" in found.table.index[0]
    True
    """
    began = time.monotonic()
    if not isinstance(time_budget, int | float) or not time_budget > 0:
        raise InputError(f"time_budget is {time_budget!r}. Give a positive number of seconds.")
    most_terms = whole_number("max_terms", max_terms, 1)
    wanted = whole_number("finalists", finalists, 1)
    for_build, for_sample = split_options(options)
    for_build |= {"method": method, "transform": transform, "mean": mean, "noise": noise}
    settings = nuts.Settings(draws, tune, chains, progress=progress, **for_sample)
    data = shared_dataset(X, y, [for_build], for_build)
    automatic: dict[str, Setting] = for_build | {"method": "auto"}
    rough, rough_options = _for_screening(
        inference_of(build(data, None, _text((), data), **automatic)).specification, data, for_build
    )
    question = question_of(rank_by, horizon, data)
    sample = rough.subset(pilot_rows(data.x))
    allotted = _SCREENING_SHARE * time_budget
    deadline = began + time_budget
    screened, winner, out_of_time = _explore(sample, rough_options, most_terms, allotted, deadline, executor, progress)

    ranked = sorted(sorted(screened), key=lambda structure: -_merit(structure, screened[structure]))
    remarks = (
        []
        if winner
        else ["No structure was found: no kernel explains these data clearly better than a constant with noise."]
    )
    remarks += ["The time budget ended the screening early."] if out_of_time else []
    # From the budget, not the clock, so that the choice does not depend on the machine or the workers.
    left = time_budget - allotted if time.monotonic() < deadline else 0.0
    models: dict[str, Model] = {}
    contenders = [s for s in ranked[: 4 * wanted] if s] if winner else [winner]
    options_of = []
    for structure in contenders:
        with suppress(InputError):  # the method that was asked for cannot carry this kernel
            options_of.append(_finalist(structure, screened[structure], data, for_build, settings, left / wanted))
    if not options_of:
        raise InputError(f'The given method cannot fit the best kernel, {_text(winner, data)}. Use method="auto".')
    for model, seconds, fixed in options_of:
        if len(models) < wanted and seconds <= left:
            models[repr(model.kernel)] = model
            left = left - seconds
            remarks += ["Some periods were fixed at their estimates to save time."] if fixed else []
    if not models:
        cheapest = min(options_of, key=lambda option: option[1])[0]
        models[repr(cheapest.kernel)] = cheapest
    if repr(options_of[0][0].kernel) not in models:
        remarks.append(f"“{_text(winner, data)}” screened best, but would not fit in the time budget.")

    table = pd.DataFrame({"laplace_evidence": {_text(s, data): screened[s].log_evidence for s in ranked}})
    terms = Terms(remarks=list(dict.fromkeys(remarks)), screening=table.rename_axis("kernel"))
    return compare_models(models, question, terms, settings, seed, executor, None)
