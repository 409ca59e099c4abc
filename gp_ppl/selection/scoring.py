"""From fits and a question, to the scores that answer it."""

from collections.abc import Mapping
from contextlib import closing

from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.errors import InputError, warn
from gp_ppl.inference.validation import CrossValidation
from gp_ppl.inputs.folds import LeaveFutureOut
from gp_ppl.selection import ranking
from gp_ppl.selection.question import Question, blocked_question, length_of, question_of
from gp_ppl.selection.ranking import Terms
from gp_ppl.tasks import Executor, outcomes


def reason_of(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _validations(
    question: Question, fits: Mapping[str, Fit], executor: Executor, progress: bool
) -> dict[str, CrossValidation]:
    tasks = [(posterior_of(fit).draws, inference_of(fit.model).method, progress) for fit in fits.values()]
    found = {}
    with closing(outcomes(question.validate, tasks, executor)) as finished:
        for position, result in finished:
            if isinstance(result, BaseException):
                raise result
            found[position] = result
    return {name: found[position] for position, name in enumerate(fits) if found[position] is not None}


def answer(question: Question, fits: Mapping[str, Fit], terms: Terms, executor: Executor, progress: bool) -> None:
    """Complete `terms`: the score that ranks, and any held-out scores that are still to be computed."""
    posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
    first = next(iter(posteriors.values()))
    weighed = {name: fit for name, fit in posteriors.items() if "evidence" not in fit.draws.run.refusals}
    if question.score == "evidence":
        lacking = [name for name, fit in (weighed or posteriors).items() if ranking.evidence_of(fit) is None]
        if lacking:
            warn(f"{lacking[0]!r} has no sound estimate of the evidence, so the models are ranked by LOO.")
            question = question_of("loo", None, first.data)
    if question.score != "evidence" and all("loo" in fit.draws.run.refusals for fit in posteriors.values()):
        raise InputError(f"No model has a held-out score to rank by. {first.draws.run.refusals['loo']}")
    terms.rank_by = question.score
    terms.question = question.words
    if question.folds is not None:
        unscored = {name: fit for name, fit in fits.items() if name not in terms.validations}
        found = terms.validations | _validations(question, unscored, executor, progress)
        terms.validations = {name: found[name] for name in fits if name in found}
        terms.horizon = length_of(question.folds) if isinstance(question.folds, LeaveFutureOut) else None
    elif question.may_turn and len(fits) > 1 and not terms.incomplete:
        _turn_if_contradicted(fits, terms, executor, progress)


def _turn_if_contradicted(fits: Mapping[str, Fit], terms: Terms, executor: Executor, progress: bool) -> None:
    posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
    if (found := ranking.contradiction(ranking.make_table(posteriors, terms), terms)) is None:
        return
    try:
        question = blocked_question(posteriors[found[0]].data)
        terms.validations = _validations(question, fits, executor, progress)
    except KeyboardInterrupt:
        terms.incomplete = True
    except InputError as error:
        terms.turned = f"Blocked folds could not check this: {error}"
    else:
        terms.rank_by = question.score
        terms.question = question.words
        terms.turned = (
            f"Leaving out one row at a time put “{found[0]}” first, but the evidence favours “{found[1]}” by "
            f"{found[2]:.0f} nats, so whole regions were held out instead."
        )
