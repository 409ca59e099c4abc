"""Everything before sampling: find the mode, choose a method, and refine it until it holds around the mode.

A method first sketches a plan from guessed modes. `settle` climbs to the modes under that plan, and measures its error
at validation points around them. The two steps alternate until the error is small. "auto" does this for one method
after another, the cheapest first, until none that is left promises a saving.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.model.regression import Density, Regression
from gp_ppl.planning.aliases import with_aliases
from gp_ppl.planning.methods.base import EXACT_REFERENCE_ROWS, Method, Plan, weighted_cost
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.modes import Mode, distinct_modes, is_among
from gp_ppl.planning.prediction_error import prediction_error
from gp_ppl.planning.starts import probes_around
from gp_ppl.planning.validation_points import ValidationPoints, guessed_points, points_around
from gp_ppl.policy import EMULATOR, PLANNING, TOLERANCES
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.description import figure


@dataclass(frozen=True)
class Prepared:
    """A plan, the modes under it, and the points at which its error was measured."""

    regression: Regression
    plan: Plan
    modes: list[Mode]
    validation_points: ValidationPoints
    reason: str = "It was asked for."
    alternatives: tuple[Method, ...] = ()  # "auto" may fall back on these.

    @property
    def density(self) -> Density:
        return self.regression.density(self.plan.solver)

    @property
    def accepted(self) -> bool:
        return self.plan.method.accepts(self.regression, self.plan, self.validation_points, 1.0)

    def measured(self, validation_points: ValidationPoints) -> "Prepared":
        error = self.plan.method.measure(self.regression, self.plan, validation_points)
        return replace(self, plan=replace(self.plan, error=error), validation_points=validation_points)

    @cached_property
    def prediction_error(self) -> float | None:
        """How far the predictions are off, in sds, or None if that was not measured.

        It is measured for a plan that failed narrowly, on too many rows for the exact GP to take over.
        """
        plan = self.plan
        is_narrow = 1 < plan.excess <= TOLERANCES.uncorrected_nats / TOLERANCES.spread_nats
        if not is_narrow or self.regression.rows <= EXACT_REFERENCE_ROWS or len(self.validation_points.thetas) == 1:
            return None
        reference = plan.method.reference(self.regression, plan, self.validation_points)
        if reference is None:
            return None
        adjusted = self.regression.adjusted
        return prediction_error(
            self.regression, adjusted(plan.solver), adjusted(reference.solver()), self.validation_points
        )

    @property
    def predicts_well(self) -> bool:
        error = self.prediction_error
        return self.plan.predicts_well if error is None else error <= TOLERANCES.prediction_sds

    def approximation(self) -> Approximation:
        described = self.plan.method.describe(self.regression, self.plan, self.validation_points, self.reason)
        error = self.prediction_error
        return described if error is None else replace(described, prediction_error=error)


def settle(
    regression: Regression,
    plan: Plan,
    modes: Sequence[Mode],
    tolerance: float = PLANNING.climb_gradient,
    within: float = PLANNING.negligible_nats,
) -> Prepared:
    """Move the modes to where this plan has them, and measure the plan there."""
    density = regression.density(plan.solver)
    summits = distinct_modes(regression, density, modes, tolerance, within)
    if not summits:
        raise InputError(
            f"The {plan.method.keyword} likelihood cannot be computed near the mode, because the noise is too "
            'small beside the signal. Fix a larger noise, or use method="exact".'
        )
    validation_points = (
        guessed_points(regression, summits) if plan.exact else points_around(regression, density, summits)
    )
    return Prepared(regression, plan, summits, validation_points).measured(validation_points)


def _settle_again(before: Prepared, plan: Plan) -> Prepared:
    """Settle a refined plan. If its gradients are slow and it hardly moves the modes, keep them and their points."""
    if plan.solver.cost > PLANNING.slow_gradient_us and not plan.exact:
        modes = _unmoved_modes(before.regression.density(plan.solver), before.modes)
        if modes is not None:
            return Prepared(before.regression, plan, modes, before.validation_points).measured(before.validation_points)
    return settle(before.regression, plan, before.modes)


def _unmoved_modes(density: Density, modes: Sequence[Mode]) -> list[Mode] | None:
    """Return `modes` with their values under `density`, or None if a Newton step would leave one of them."""
    unmoved = []
    for mode in modes:
        value, gradient = density(mode.z)
        step_sds = np.linalg.norm(gradient @ mode.root)
        if not (np.isfinite(value) and step_sds < PLANNING.same_mode_sds):
            return None
        unmoved.append(replace(mode, value=value))
    return unmoved


def _refine(prepared: Prepared, budget: float) -> Prepared:
    plan = prepared.plan.method.refine(prepared.regression, prepared.plan, prepared.validation_points, budget)
    return _settle_again(prepared, plan)


def _has_stalled(before: Prepared, after: Prepared) -> bool:
    is_no_higher = _height(after) < _height(before) + PLANNING.stalled_gain_nats
    return is_no_higher and after.plan.excess > PLANNING.stalled_error_share * before.plan.excess


def _converge(regression: Regression, method: Method, modes: Sequence[Mode], budget: float = np.inf) -> Prepared:
    """Sketch a plan, and refine it until it is accepted or gets no better."""
    sketch = method.sketch(regression, guessed_points(regression, modes), budget)
    prepared = settle(regression, sketch, modes)
    # Inducing points that the user gave are an example of a plan with nothing to refine.
    has_nothing_to_refine = prepared.plan.exhausted and not prepared.plan.state
    if prepared.plan.exact or has_nothing_to_refine:
        return prepared
    # The sketch served every candidate mode, so even one that passes is planned again for those that are left.
    prepared = _refine(prepared, budget)
    for _ in range(PLANNING.most_refinements - 1):
        plan = prepared.plan
        if (
            plan.exact
            or plan.exhausted
            or method.accepts(regression, plan, prepared.validation_points, PLANNING.accepted_share)
        ):
            break
        before = prepared
        prepared = _refine(before, budget)
        if _has_stalled(before, prepared):
            break
    return prepared


def _rival_modes(prepared: Prepared, budget: float) -> list[Mode]:
    """Seek modes at other lengthscales that only all the rows reveal, with a plan that can resolve them."""
    regression = prepared.regression
    best = prepared.modes[0]
    probes = probes_around(regression, best)
    if not probes:
        return []
    allowed = min(budget, max(PLANNING.probe_cost_ratio * prepared.plan.solver.cost, PLANNING.cheap_probe_us))
    validation_points = guessed_points(regression, [best, *probes], factor=1.0)
    density = regression.density(prepared.plan.method.sketch(regression, validation_points, allowed).solver)
    rivals = distinct_modes(regression, density, probes, PLANNING.rough_climb_gradient, known=prepared.modes)
    return [mode for mode in rivals if mode.log_mass > best.log_mass - PLANNING.negligible_nats]


def prepare_method(
    regression: Regression, method: Method, modes: Sequence[Mode], budget: float = np.inf, skip_probes: bool = False
) -> Prepared:
    """Plan one method, whose gradient should cost at most `budget`. Then seek rival modes, unless `skip_probes`."""
    prepared = _converge(regression, method, modes, budget)
    if skip_probes or method.finds_rivals(regression):
        return prepared
    for _ in range(PLANNING.most_probe_rounds):
        # A finite budget means that another method is there to replace a plan that failed.
        if not prepared.plan.passes and np.isfinite(budget):
            break
        rivals = _rival_modes(prepared, budget)
        if not rivals:
            break
        previous_best = prepared.modes[0]
        prepared = _converge(regression, method, [*prepared.modes, *rivals], budget)
        if is_among(prepared.modes[0].z, [previous_best], rough=True):
            break
    return prepared


def improved_starts(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode]) -> Sequence[Mode]:
    """Return the pilot's `modes`, improved by each method that has a cheap way to do so."""
    for method in methods:
        modes = method.scout(regression, modes)
    return modes


def prepare(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode], automatic: bool) -> Prepared:
    """Return the cheapest of `methods` that passes its check, with the modes that matter.

    If none passes, one that predicts well is preferred, and then the one with the highest mode.
    """
    return prepare_from(regression, methods, improved_starts(regression, methods, modes), automatic)


def prepare_from(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode], automatic: bool) -> Prepared:
    """Do as `prepare` does, from `modes` that have been through `improved_starts`."""
    if len(methods) > 1:
        prepared = _cheapest(regression, methods, modes)
    elif automatic:
        prepared = _only_candidate(regression, methods[0], modes)
    else:
        prepared = prepare_method(regression, methods[0], modes)
    modes = with_aliases(regression, prepared.density, prepared.modes)
    if modes[0] is prepared.modes[0] or prepared.plan.exact:
        return replace(prepared, modes=modes)
    # The plan was made for a mode that turns out to be a minor one.
    planned_again = _converge(regression, prepared.plan.method, modes)
    return replace(planned_again, reason=prepared.reason, alternatives=prepared.alternatives)


def _only_candidate(regression: Regression, method: Method, modes: Sequence[Mode]) -> Prepared:
    if isinstance(method, Exact):
        reason = f"{regression.rows:,} rows are few enough for it."
    else:
        reason = f"No other method suits this kernel at {regression.rows:,} rows."
    return replace(prepare_method(regression, method.quickest_form(regression), modes), reason=reason)


def _cheapest(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode]) -> Prepared:
    """Try `methods` in the order of their estimated costs, until the rest promise no saving."""
    # Beyond this cost of a gradient, sampling would run out of time and be flagged too.
    gradients = regression.solves_per_value * EMULATOR.usual_gradients_each * max(len(regression.prior), 1)
    affordable = EMULATOR.most_exact_us / gradients
    waiting = list(methods)
    too_slow: list[Method] = []
    tried: list[Prepared] = []
    passed: list[Prepared] = []
    while waiting:
        validation_points = (passed or tried)[-1].validation_points if tried else guessed_points(regression, modes)
        costs = {method: method.estimate(regression, validation_points) for method in waiting}
        waiting.sort(key=lambda method: weighted_cost(method, costs[method]))
        promised_cost = weighted_cost(waiting[0], costs[waiting[0]])
        if passed and min(map(_compared_cost, passed)) <= promised_cost:
            break
        method = waiting.pop(0).quickest_form(regression)
        budget = _budget(method, {other: costs[other] for other in waiting}, passed)
        # Probing with a large dense solver is slow, and the methods before it have searched already.
        skip_probes = isinstance(method, Exact) and bool(tried) and regression.rows > PLANNING.most_probed_dense_rows
        if passed:
            starts: Sequence[Mode] = passed[0].modes
        else:
            starts = max(tried, key=_height).modes if skip_probes else modes
        latest = prepare_method(regression, method, starts, budget, skip_probes)
        tried.append(latest)
        if latest.plan.passes:
            passed.append(latest)
        # A plan that failed but predicts well will do, if the methods that are left would run out of time.
        ceiling = max(affordable, latest.plan.solver.cost) if not passed and latest.predicts_well else np.inf
        too_slow += [other for other in waiting if costs[other] >= ceiling and not isinstance(other, Exact)]
        waiting = [other for other in waiting if other not in too_slow]

    if passed:
        best = min(passed, key=_compared_cost)
    else:
        best = max(tried, key=lambda prepared: (prepared.predicts_well, _height(prepared)))
    reason = _explanation(best, tried, {method: costs[method] for method in waiting}, too_slow)
    alternatives = tuple(method for method in methods if method is not best.plan.method and method not in too_slow)
    return replace(best, reason=reason, alternatives=alternatives)


def _budget(method: Method, untried: dict[Method, float], passed: Sequence[Prepared]) -> float:
    """Return the cost of a gradient beyond which `method` should give way to another."""
    if method.is_exact:
        dense_costs = [cost for other, cost in untried.items() if isinstance(other, Exact)]
        return min(dense_costs, default=np.inf) / PLANNING.least_saving_over_dense
    ceilings = [prepared.plan.solver.cost for prepared in passed]
    ceilings += [cost for other, cost in untried.items() if other.is_exact]
    return min(ceilings, default=np.inf)


def _height(prepared: Prepared) -> float:
    return prepared.modes[0].value


def _compared_cost(prepared: Prepared) -> float:
    return weighted_cost(prepared.plan.method, prepared.plan.solver.cost)


def _explanation(
    best: Prepared, tried: Sequence[Prepared], untried: dict[Method, float], too_slow: Sequence[Method]
) -> str:
    """Say why `best` was chosen over the other methods."""
    verdict = (
        "It is the cheapest method that passed its check"
        if best.plan.passes
        else "No method passed every check, and this came closest"
    )
    others = [
        f"{other.plan.method.keyword} {'saved too little' if other.plan.passes else 'was too slow or too coarse'}"
        for other in tried
        if other is not best
    ]
    others += [f"{method.keyword} would be too slow" for method in too_slow]
    for method, cost in untried.items():
        ratio = cost / best.plan.solver.cost
        others.append(
            f"{method.keyword} would "
            + (f"cost about {figure(ratio, 2)} times as much" if round(ratio, 1) > 1 else "save little")
        )
    return f"{verdict} for {best.regression.rows:,} rows{': ' * bool(others)}{'; '.join(others)}."


def revise(prepared: Prepared) -> Prepared | None:
    """Return a better plan for one that failed its check at the real draws, if there is one."""
    regression = prepared.regression
    plan = prepared.plan
    validation_points = prepared.validation_points
    exact = [method for method in prepared.alternatives if method.is_exact]
    budget = min(
        (PLANNING.fallback_cost_ratio * method.estimate(regression, validation_points) for method in exact),
        default=np.inf,
    )
    if not plan.exhausted:
        refined = plan.method.refine(regression, plan, validation_points, budget)
        if plan.method.accepts(regression, refined, validation_points, 1.0):
            return replace(prepared, plan=refined)
    if not exact:
        return None
    cheapest = min(exact, key=lambda method: method.estimate(regression, validation_points))
    fallback = prepare_method(regression, cheapest.quickest_form(regression), prepared.modes)
    remaining = tuple(method for method in exact if method is not cheapest)
    return replace(
        fallback,
        reason=f"{plan.method.keyword} was cheaper, but failed its check at the posterior draws.",
        alternatives=remaining,
    )
