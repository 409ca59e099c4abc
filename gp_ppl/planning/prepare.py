"""Everything before sampling: find the mode, choose a method, and refine it until it holds around the mode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gp_ppl.errors import InputError
from gp_ppl.model.regression import Density, Regression
from gp_ppl.planning.aliases import with_aliases
from gp_ppl.planning.methods.base import Method, Plan
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.toeplitz import Toeplitz
from gp_ppl.planning.modes import NEGLIGIBLE, Cloud, Mode, cloud_around, distinct_modes, rough_cloud
from gp_ppl.planning.starts import probes_around
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.description import figure

_ROUNDS, _PROBE_ROUNDS = 8, 3
# A gradient of the search for rival modes may cost this many times that of the plan, or this much.
_PROBE_FACTOR, _PROBE_COST = 4.0, 2000.0
_FAILED_PROBE_COST = 15_000.0
_PROBED_EXACT_ROWS = 1500  # beyond this the exact method takes its modes from the methods that were tried before it
_SLOW, _UNMOVED = 8000.0, 1.0  # µs a gradient; and sds
_SLACK = 0.7  # of the tolerance, before sampling
# An approximation must promise to be this much cheaper to be preferred to an exact method.
_EXACT_PREFERENCE = 2.0
_DENSE_SHARE = 6.0
_GENERAL_FACTOR = 2.0  # it gives way at this multiple of the cost of a method that serves any kernel


@dataclass(frozen=True)
class Prepared:
    regression: Regression
    plan: Plan
    modes: list[Mode]
    cloud: Cloud
    reason: str = "It was asked for."
    alternatives: tuple[Method, ...] = ()  # for "auto" to fall back on

    @property
    def density(self) -> Density:
        return self.regression.density(self.plan.solver)

    @property
    def accepted(self) -> bool:
        return self.plan.method.accepts(self.regression, self.plan, self.cloud, 1.0)

    def measured(self, cloud: Cloud) -> "Prepared":
        error = self.plan.method.measure(self.regression, self.plan, cloud)
        return replace(self, plan=replace(self.plan, error=error), cloud=cloud)

    def approximation(self) -> Approximation:
        return self.plan.method.describe(self.regression, self.plan, self.cloud, self.reason)


def settle(
    regression: Regression, plan: Plan, modes: Sequence[Mode], tolerance: float = 1e-2, within: float = NEGLIGIBLE
) -> Prepared:
    """Move the modes to where this plan has them, and measure the plan there."""
    density = regression.density(plan.solver)
    found = distinct_modes(regression, density, modes, tolerance, within)
    if not found:
        raise InputError(
            f"The {plan.method.keyword} likelihood cannot be computed near the mode, because the noise is too "
            'small beside the signal. Fix a larger noise, or use method="exact".'
        )
    cloud = rough_cloud(regression, found) if plan.exact else cloud_around(regression, density, found)
    return Prepared(regression, plan, found, cloud).measured(cloud)


def _settled_again(before: Prepared, plan: Plan) -> Prepared:
    """`settle`; but if gradients are slow and the plan hardly moves the modes, they and their cloud stand."""
    if plan.solver.cost > _SLOW and not plan.exact:
        density = before.regression.density(plan.solver)
        found = [(mode, *density(mode.z)) for mode in before.modes]
        if all(np.linalg.norm(slope @ mode.root) < _UNMOVED and np.isfinite(value) for mode, value, slope in found):
            modes = [replace(mode, value=value) for mode, value, _ in found]
            return Prepared(before.regression, plan, modes, before.cloud).measured(before.cloud)
    return settle(before.regression, plan, before.modes)


def _converge(regression: Regression, method: Method, modes: Sequence[Mode], budget: float = np.inf) -> Prepared:
    prepared = settle(regression, method.sketch(regression, rough_cloud(regression, modes), budget), modes)
    # The sketch served every candidate mode, so even one that passes is planned again for those that are left.
    for attempt in range(_ROUNDS):
        plan, cloud = prepared.plan, prepared.cloud
        if plan.exact or (attempt and method.accepts(regression, plan, cloud, _SLACK)):
            break
        if plan.exhausted and (attempt or not plan.state):
            break
        refined = _settled_again(prepared, method.refine(regression, plan, cloud, budget))
        stuck = (
            attempt
            and refined.modes[0].value < prepared.modes[0].value + 0.5
            and refined.plan.excess > 0.7 * plan.excess
        )
        prepared = refined
        if stuck:
            break
    return prepared


def _rival_modes(prepared: Prepared, budget: float) -> list[Mode]:
    """Modes at other lengthscales that only all the rows reveal, sought with a plan that can resolve them."""
    regression, method, best = prepared.regression, prepared.plan.method, prepared.modes[0]
    probes = probes_around(regression, best)
    if not probes:
        return []
    allowed = min(budget, max(_PROBE_FACTOR * prepared.plan.solver.cost, _PROBE_COST))
    if prepared.plan.excess > 1:  # it will be flagged or replaced, so a rough look will do
        allowed = min(allowed, _FAILED_PROBE_COST)
    solver = method.sketch(regression, rough_cloud(regression, [best, *probes], 1.0), allowed).solver
    found = distinct_modes(regression, regression.density(solver), probes, tolerance=0.1, known=prepared.modes)
    return [mode for mode in found if mode.log_mass > best.log_mass - NEGLIGIBLE]


def prepare_method(
    regression: Regression, method: Method, modes: Sequence[Mode], budget: float = np.inf, probed: bool = False
) -> Prepared:
    prepared = _converge(regression, method, modes, budget)
    for _ in range(0 if probed or method.finds_rivals(regression) else _PROBE_ROUNDS):
        rivals = _rival_modes(prepared, budget) if prepared.plan.excess <= 1 or not np.isfinite(budget) else []
        if not rivals:
            break
        before, prepared = prepared, _converge(regression, method, [*prepared.modes, *rivals], budget)
        if before.modes[0].distance(prepared.modes[0].z[None])[0] < 3:
            break
    return prepared


def _quickest_form(method: Method, regression: Regression) -> Method:
    return Toeplitz() if isinstance(method, Exact) and Toeplitz().pays(regression) else method


def prepare(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode], automatic: bool) -> Prepared:
    """Return the cheapest of `methods` that passes its check, or else the closest, with the modes that matter."""
    prepared = _cheapest(regression, methods, modes, automatic)
    modes = with_aliases(regression, prepared.density, prepared.modes)
    if modes[0] is prepared.modes[0] or prepared.plan.exact:
        return replace(prepared, modes=modes)
    # The plan was made for a mode that turns out to be a minor one.
    planned_again = _converge(regression, prepared.plan.method, modes)
    return replace(planned_again, reason=prepared.reason, alternatives=prepared.alternatives)


def _cheapest(regression: Regression, methods: Sequence[Method], modes: Sequence[Mode], automatic: bool) -> Prepared:
    for method in methods:
        modes = method.scout(regression, modes)
    if len(methods) == 1:
        method = _quickest_form(methods[0], regression) if automatic else methods[0]
        prepared, rows = prepare_method(regression, method, modes), f"{regression.rows:,} rows"
        is_dense = isinstance(methods[0], Exact)
        only = f"{rows} are few enough for it." if is_dense else f"No other method suits this kernel at {rows}."
        return replace(prepared, reason=only) if automatic else prepared

    waiting, tried, passed = list(methods), list[Prepared](), list[Prepared]()
    while waiting:
        cloud = (passed or tried)[-1].cloud if tried else rough_cloud(regression, modes)
        costs = {method: method.estimate(regression, cloud) for method in waiting}
        waiting.sort(key=lambda method: _weighted(method, costs[method]))
        if passed and min(map(_weighted_cost, passed)) <= 1.5 * _weighted(waiting[0], costs[waiting[0]]):
            break
        method = _quickest_form(waiting.pop(0), regression)
        rivals = [costs[other] for other in waiting if other.is_exact] + [p.plan.solver.cost for p in passed]
        rivals += [_GENERAL_FACTOR * costs[other] for other in waiting if other.is_general]
        budget = np.inf if method.is_exact else min(rivals, default=np.inf)
        if method.is_exact:  # a Kalman filter with a large basis beside it soon costs more than it saves
            budget = min((costs[other] / _DENSE_SHARE for other in waiting if isinstance(other, Exact)), default=np.inf)
        probed = isinstance(method, Exact) and bool(tried) and regression.rows > _PROBED_EXACT_ROWS
        known = passed[0].modes if passed else max(tried, key=_height).modes if probed else modes
        tried.append(prepare_method(regression, method, known, budget, probed))
        passed = [p for p in tried if p.plan.excess <= 1]
        if not passed and tried[-1].plan.predicts_well:  # dearer approximations would take minutes, and do no better
            waiting = [m for m in waiting if m.is_exact or costs[m] < tried[-1].plan.solver.cost]

    best = min(passed, key=_weighted_cost) if passed else max(tried, key=lambda p: (p.plan.predicts_well, _height(p)))
    reason = _explanation(best, tried, {method: costs[method] for method in waiting})
    return replace(best, reason=reason, alternatives=tuple(m for m in methods if m is not best.plan.method))


def _height(prepared: Prepared) -> float:
    return prepared.modes[0].value


def _weighted(method: Method, cost: float) -> float:
    return cost / _EXACT_PREFERENCE if method.is_exact else cost


def _weighted_cost(prepared: Prepared) -> float:
    return _weighted(prepared.plan.method, prepared.plan.solver.cost)


def _explanation(best: Prepared, tried: Sequence[Prepared], untried: dict[Method, float]) -> str:
    passed = best.plan.excess <= 1
    verdict = (
        "It is the cheapest method that passed its check"
        if passed
        else "No method passed every check, and this came closest"
    )
    others = [
        f"{other.plan.method.keyword} {'saved too little' if other.plan.excess <= 1 else 'was too slow or too coarse'}"
        for other in tried
        if other is not best
    ]
    for method, cost in untried.items():
        ratio = cost / best.plan.solver.cost
        others.append(
            f"{method.keyword} would "
            + (f"cost about {figure(ratio, 2)} times as much" if ratio > 1.5 else "save little")
        )
    return f"{verdict} for {best.regression.rows:,} rows{': ' * bool(others)}{'; '.join(others)}."


def revise(prepared: Prepared) -> Prepared | None:
    """After the check failed at the real draws: a better plan for them, if there is one."""
    regression, plan, cloud = prepared.regression, prepared.plan, prepared.cloud
    exact = [method for method in prepared.alternatives if method.is_exact]
    budget = min((2 * method.estimate(regression, cloud) for method in exact), default=np.inf)
    if not plan.exhausted:
        refined = plan.method.refine(regression, plan, cloud, budget)
        if plan.method.accepts(regression, refined, cloud, 1.0):
            return replace(prepared, plan=refined)
    if not exact:
        return None
    cheapest = min(exact, key=lambda method: method.estimate(regression, cloud))
    fallback = prepare_method(regression, _quickest_form(cheapest, regression), prepared.modes)
    remaining = tuple(method for method in exact if method is not cheapest)
    return replace(
        fallback,
        reason=f"{plan.method.keyword} was cheaper, but failed its check at the posterior draws.",
        alternatives=remaining,
    )
