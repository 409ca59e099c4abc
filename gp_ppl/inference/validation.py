"""Cross-validation by refitting: priors, approximation and hyperparameters see only each training set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Mask, take_columns
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.additive.selection import with_choices
from gp_ppl.inference.base import Seed, checked_seed
from gp_ppl.inference.choice import inference_for
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.inputs.folds import Folds
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.diagnostics import approximation_problems, convergence_table
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.prediction import Predictor
from gp_ppl.progress import stage
from gp_ppl.tasks import Executor, outcomes

# A predictive density needs far fewer draws than the tails of a hyperparameter do.
_SHORT_RUN = nuts.Settings(draws=250, tune=150, chains=2, target_accept=0.9, progress=False)
_SHORT_RUN_R_HAT = 1.1


@dataclass(frozen=True)
class CrossValidation:
    """How well held-out rows were predicted.

    Attributes
    ----------
    scheme : str
        How they were held out.
    pointwise : DataFrame
        For each held-out row, its `fold` and its `log_density`. A comparison adds the `median`, `lower` and `upper`
        (95%) of each forecast, and whether its fold had to be `refitted`.
    problems : list of str
        Why it should not be trusted.
    """

    scheme: str
    pointwise: pd.DataFrame
    problems: list[str]

    @property
    def elpd(self) -> float:
        """The sum of the log predictive densities."""
        return float(self.pointwise["log_density"].sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`, allowing for correlation within a fold."""
        return clustered_se(self.pointwise["log_density"].to_numpy(), self.pointwise["fold"].to_numpy())

    def __repr__(self) -> str:
        head = f"elpd {self.elpd:.1f} ± {self.se:.1f} over {len(self.pointwise)} rows, by {self.scheme}"
        return "\n".join([head, *(f"- {problem}" for problem in self.problems)])


class FoldScores(NamedTuple):
    columns: dict[str, Floats]  # with a value for each held-out row
    problems: list[str]


def clustered_se(scores: Floats, folds: Floats) -> float:
    """Return the standard error of a sum: the larger of those by row and by fold, as a fold's errors go together."""
    totals = pd.Series(scores - scores.mean()).groupby(folds).sum()
    by_fold = np.sum(totals**2) * len(totals) / max(len(totals) - 1, 1)
    return float(np.sqrt(max(len(scores) * scores.var(), by_fold)))


def refit(specification: Specification, method: Method | None, train: Mask, seed: int) -> tuple[Draws, list[str]]:
    """Return a short run on the training rows, and its problems."""
    draws = inference_for(with_choices(specification.on(specification.data.subset(train))), method).sample(
        _SHORT_RUN, seed
    )
    if draws.run.incomplete:
        raise KeyboardInterrupt
    problems = [
        problem
        for approximation in draws.approximations
        for problem in approximation_problems(approximation, "predictions")
    ]
    if draws.run.kind == "nuts" and (convergence_table(draws.variables.scalars())["r_hat"] > _SHORT_RUN_R_HAT).any():
        problems.append(f"The chains disagree (R-hat above {_SHORT_RUN_R_HAT}). Give firmer priors.")
    return draws, problems + draws.run.problems


def _score(specification: Specification, method: Method | None, train: Mask, test: Mask, seed: int) -> FoldScores:
    data = specification.data
    draws, problems = refit(specification, method, train, seed)
    scores = Predictor(draws).log_density(
        take_columns(data.x, test), data.y[test], specification.observation.per_row[test]
    )
    return FoldScores({"log_density": scores}, problems)


def gathered(folds: Folds, data: Dataset, tests: Sequence[Mask], scores: dict[int, FoldScores]) -> CrossValidation:
    frames = [
        pd.DataFrame({"fold": fold} | scores[fold].columns, pd.Index(data.rows[test], name="row"))
        for fold, test in enumerate(tests)
    ]
    problems = [f"In fold {fold}: {problem}" for fold in sorted(scores) for problem in scores[fold].problems]
    return CrossValidation(repr(folds), pd.concat(frames).sort_index(kind="stable"), problems)


def cross_validate(
    specification: Specification, method: Method | None, folds: Folds, seed: Seed, executor: Executor, progress: bool
) -> CrossValidation:
    if not isinstance(folds, Folds):
        raise InputError(f"folds is {folds!r}. Give gp.KFold(...) or gp.LeaveFutureOut(...).")
    splits = folds.splits(specification.data)
    seed = checked_seed(seed)
    results = {}
    with stage("Cross-validating", progress, len(splits)) as report:
        for fold, result in outcomes(_score, [(specification, method, *split, seed) for split in splits], executor):
            if isinstance(result, BaseException):
                raise result
            results[fold] = result
            report(len(results), f"{len(results)} of {len(splits)} folds")
    return gathered(folds, specification.data, [test for _, test in splits], results)
