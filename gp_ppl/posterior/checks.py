"""Does the model describe the data? Calibration, residual correlation, and the weight of the priors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import spatial, special, stats

from gp_ppl.arrays import Floats, Mask, evenly_spaced
from gp_ppl.posterior.advice import Adviser
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.loo import LeaveOneOut
from gp_ppl.posterior.relevance import idle_lengthscales
from gp_ppl.posterior.survival import has_survival_times, kaplan_meier

# A check fails when a departure is both beyond chance and large enough to matter.
_SIGNIFICANCE = 0.002
_COVERAGE_SLACK = {0.5: 0.07, 0.8: 0.05, 0.95: 0.025}
_UNIFORMITY_SLACK = 0.05
_SURVIVAL_LOOKS = 10  # A Kaplan-Meier curve has about so many independent chances to leave its interval.
_FEWEST_AT_RISK = 20  # With fewer, that interval is too narrow.
_CORRELATION_SLACK = 0.1
_CORRELATION_SES = 3.5  # standard errors, beyond which a correlation is no chance
_WIDTH_RATIO_LIMIT = 0.5  # the data have not settled a posterior that keeps more of its prior's width
_PULL_LIMIT = 1.0  # posterior sds by which a prior may move the mean
_LEVEL_SPREAD = 1e-3  # puts levels so far apart that a row's nearest neighbour shares its level
_SENSITIVITY_DRAWS = 500  # each costs a gradient of the prior, and the limits above are coarse
_PRIOR_DRAWS = 4000  # give the prior's interquartile range to a few percent


@dataclass(frozen=True)
class Checks:
    """Whether the model suits the data. `Fit.check` gives it.

    Attributes
    ----------
    problems : list of str
        What was found wrong, each with its remedy.
    pit : Series
        Each row's leave-one-out probability integral transform, which is uniform if the intervals are right.
    coverage : Series
        The share of rows inside their leave-one-out intervals, by nominal level.
    autocorrelation : float
        Of leave-one-out residuals with those of their neighbours.
    sensitivity : DataFrame
        For each hyperparameter, the posterior's width as a share of the prior's, and the prior's pull in sds.
    """

    problems: list[str]
    pit: pd.Series
    coverage: pd.Series
    autocorrelation: float
    sensitivity: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    def __repr__(self) -> str:
        covered = ", ".join(f"{share:.0%} for {level:.0%}" for level, share in self.coverage.items())
        lines = [f"Interval coverage: {covered}. Residual autocorrelation: {self.autocorrelation:.2f}."]
        return "\n".join(lines + ([f"- {problem}" for problem in self.problems] or ["All checks passed."]))


def check(draws: Draws, loo: LeaveOneOut) -> Checks:
    """Check calibration and residual correlation from the leave-one-out terms, and the weight of the priors."""
    pit = loo.transform
    count = len(loo.rows)
    coverage = pd.Series({level: np.mean(np.abs(pit - 0.5) < level / 2) for level in _COVERAGE_SLACK})
    problems = _distribution_problems(draws, pit, coverage)
    residuals = special.ndtri(np.clip(pit, 1e-6, 1 - 1e-6))
    apart = np.array([bool(column.levels) for column in draws.specification.data.inputs.columns])
    correlation = _neighbour_correlation(draws.specification.data.x[:, loo.rows], residuals, apart)
    # Leave-one-out residuals of a sound GP correlate negatively, so only the other sign is a fault.
    if correlation > max(_CORRELATION_SLACK, _CORRELATION_SES / np.sqrt(count)):
        problems.append(
            f"Neighbouring residuals correlate ({correlation:.2f}), so the kernel misses short-range structure and "
            "its intervals are too narrow. Add a rough term, such as matern12 or matern32."
        )
    sensitivity = _sensitivity(draws)
    scales = sensitivity[sensitivity["role"].isin(["lengthscale", "smoothness"])]
    unsettled = scales[(scales["width_ratio"] > _WIDTH_RATIO_LIMIT) | (scales["pull"].abs() > _PULL_LIMIT)]
    idle = idle_lengthscales(draws) if len(unsettled) else set()
    for name, row in unsettled.iterrows():
        if name not in idle:  # All that the data say of such an input is that its lengthscale is long.
            problems.append(
                f"The prior, more than the data, sets {name}: its posterior is {row['width_ratio']:.0%} as wide as "
                f"the prior, which pulls it by {abs(row['pull']):.1f} sd. Do not interpret it, or try another prior."
            )
    labelled = pd.Series(pit, index=pd.Index(loo.labels, name="row"), name="pit")
    return Checks(problems, labelled, coverage, correlation, sensitivity.drop(columns="role"))


def _distribution_problems(draws: Draws, pit: Floats, coverage: pd.Series) -> list[str]:
    """Report the plainest way in which y departs from the likelihood, with the change that would mend most."""
    adviser = Adviser.of(draws)
    finding = _miscalibration(pit, coverage) or _survival_gap(draws) or (adviser.finding() if adviser else None)
    if finding is None:
        return []
    if adviser and adviser.best:
        return [f"{finding} {adviser.best.text}"]
    # A uniform value lies a quarter from its middle on average.
    return [f"{finding} {draws.specification.likelihood.remedy(too_narrow=bool(np.mean(np.abs(pit - 0.5)) > 0.25))}"]


def _miscalibration(pit: Floats, coverage: pd.Series) -> str | None:
    """Describe the widest interval whose coverage is wrong, or else any other departure from uniformity."""
    for level, slack in reversed(_COVERAGE_SLACK.items()):
        share = coverage[level]
        if (
            abs(share - level) > slack
            and stats.binomtest(round(share * len(pit)), len(pit), level).pvalue < _SIGNIFICANCE
        ):
            return f"The {level:.0%} leave-one-out intervals hold {share:.0%} of the observations."
    test = stats.kstest(pit, "uniform")
    if test.statistic > _UNIFORMITY_SLACK and test.pvalue < _SIGNIFICANCE:
        return "The leave-one-out residuals do not follow the predicted distribution."
    return None


def _survival_gap(draws: Draws) -> str | None:
    """Describe where the model leaves the Kaplan-Meier curve. Censored rows blur the calibration, but not that."""
    observation = draws.specification.observation
    if observation.is_measured(observation.per_row).all() or not has_survival_times(observation):
        return None
    curves = kaplan_meier(draws, np.arange(len(observation.data)), 1 - _SIGNIFICANCE / _SURVIVAL_LOOKS)
    is_outside = (curves["model"] < curves["lower"]) | (curves["model"] > curves["upper"])
    gaps = (curves["model"] - curves["observed"]).abs() * (is_outside & (curves["at_risk"] >= _FEWEST_AT_RISK))
    if not gaps.max() > _UNIFORMITY_SLACK:
        return None
    time = gaps.idxmax()
    expected, observed = curves.loc[time, ["model", "observed"]]
    return f"The model has {expected:.0%} outlasting {time:.4g}, but the Kaplan-Meier curve has {observed:.0%}."


def _neighbour_correlation(x: Floats, residuals: Floats, apart: Mask) -> float:
    """Correlate each residual with that of its neighbour.

    On a single input that is the next point. Otherwise it is the nearest with the same levels in the columns `apart`.
    """
    if len(residuals) < 4 or np.ptp(residuals) == 0:
        return 0.0
    if len(x) == 1 and not apart[0]:
        order = np.argsort(x[0], kind="stable")
        first = order[:-1]
        second = order[1:]
    else:
        spread = np.where(apart, _LEVEL_SPREAD, x.std(axis=1))
        points = x.T / np.where(spread > 0, spread, 1.0)
        first = np.arange(len(residuals))
        nearest = spatial.KDTree(points).query(points, k=2)[1]
        second = np.where(nearest[:, 0] == first, nearest[:, 1], nearest[:, 0])
    centred = residuals - residuals.mean()
    return float(np.mean(centred[first] * centred[second]) / centred.var())


def _sensitivity(draws: Draws) -> pd.DataFrame:
    """Compare the posterior of each hyperparameter with its prior.

    The pull is how far the mean would move, in sds, if that prior counted twice: its covariance with the log prior.
    """
    rows = {}
    used = evenly_spaced(len(draws), _SENSITIVITY_DRAWS)
    for group, prior in enumerate(draws.specification.priors if draws.run.kind == "nuts" else []):
        if not len(prior):
            continue
        z = prior.unconstrain(draws.flat(group)[used])
        slopes = np.array([prior.evaluate(np.array(point))[2] for point in z])
        from_prior = prior.unconstrain(prior.draw(np.random.default_rng(0), _PRIOR_DRAWS))
        for i, name in enumerate(prior.names):
            ratio = stats.iqr(z[:, i]) / stats.iqr(from_prior[:, i])
            rows[name] = (prior.roles[i], ratio, z[:, i].std() * slopes[:, i].mean())
    return pd.DataFrame.from_dict(rows, orient="index", columns=["role", "width_ratio", "pull"])
