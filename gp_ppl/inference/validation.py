"""Cross-validation by refitting: priors, approximation and hyperparameters see only each training set."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Mask, take_columns
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import checked_seed
from gp_ppl.inference.choice import inference_for
from gp_ppl.inputs.folds import Folds
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.diagnostics import approximation_problems, convergence_table
from gp_ppl.posterior.prediction import Predictor
from gp_ppl.progress import stage
from gp_ppl.tasks import outcomes

# A predictive density needs far fewer draws than the tails of a hyperparameter do.
_SHORT_RUN = nuts.Settings(draws=250, tune=150, chains=2, target_accept=0.9, progress=False)
_SHORT_RUN_R_HAT = 1.1


@dataclass(frozen=True)
class CrossValidation:
    """`pointwise` has a line for each held-out row: its `fold` and its `log_density`."""

    scheme: str
    pointwise: pd.DataFrame
    problems: list[str]

    @property
    def elpd(self) -> float:
        return float(self.pointwise["log_density"].sum())

    @property
    def se(self) -> float:
        return clustered_se(self.pointwise["log_density"].to_numpy(), self.pointwise["fold"].to_numpy())

    def __repr__(self) -> str:
        head = f"elpd {self.elpd:.1f} ± {self.se:.1f} over {len(self.pointwise)} rows, by {self.scheme}"
        return "\n".join([head, *(f"- {problem}" for problem in self.problems)])


def clustered_se(scores: Floats, folds: Floats) -> float:
    """Of a sum. Errors within a fold go together, so this is the larger of the estimates by row and by fold."""
    totals = pd.Series(scores - scores.mean()).groupby(folds).sum()
    by_fold = np.sum(totals**2) * len(totals) / max(len(totals) - 1, 1)
    return float(np.sqrt(max(len(scores) * scores.var(), by_fold)))


def _score(
    specification: Specification, method: Method | None, train: Mask, test: Mask, seed: int
) -> tuple[Floats, list[str]]:
    data = specification.data
    draws = inference_for(specification.on(data.subset(train)), method).sample(_SHORT_RUN, seed)
    if draws.run.incomplete:
        raise KeyboardInterrupt
    problems = [problem for approximation in draws.approximations for problem in approximation_problems(approximation)]
    if draws.run.kind == "nuts" and (convergence_table(draws.scalars())["r_hat"] > _SHORT_RUN_R_HAT).any():
        problems.append(f"The chains disagree (R-hat above {_SHORT_RUN_R_HAT}). Give firmer priors.")
    scores = Predictor(draws).log_density(take_columns(data.x, test), data.y[test], specification.per_row[test])
    return scores, problems + draws.run.problems


def cross_validate(
    specification: Specification,
    method: Method | None,
    folds: Folds,
    seed: Any,
    executor: Any,
    progress: bool,
) -> CrossValidation:
    if not isinstance(folds, Folds):
        raise InputError(f"folds is {folds!r}. Give gp.KFold(...) or gp.LeaveFutureOut(...).")
    splits, seed = folds.splits(specification.data), checked_seed(seed)
    results = {}
    with stage("Cross-validating", progress, len(splits)) as report:
        for fold, result in outcomes(_score, [(specification, method, *split, seed) for split in splits], executor):
            if isinstance(result, BaseException):
                raise result
            results[fold] = result
            report(len(results), f"{len(results)} of {len(splits)} folds")
    frames = [
        pd.DataFrame(
            {"fold": fold, "log_density": results[fold][0]},
            pd.Index(specification.data.rows[test], name="row"),
        )
        for fold, (_, test) in enumerate(splits)
    ]
    problems = [f"In fold {fold}: {problem}" for fold in sorted(results) for problem in results[fold][1]]
    return CrossValidation(repr(folds), pd.concat(frames).sort_index(), problems)
