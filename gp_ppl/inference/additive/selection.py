"""What a formula leaves to the data: the knots of each smooth, and the pairs of columns that a dot brings in.

Both are judged by the evidence that further features would gain, given the residuals of the model without them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg, sparse, special
from scipy.spatial import KDTree

from gp_ppl import limits
from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError
from gp_ppl.formula import expressions
from gp_ppl.formula.expressions import FACTOR, Expression
from gp_ppl.formula.predictor import FIRST_KNOTS, LinearPredictor, margin, smooth_prior, tensor_features
from gp_ppl.formula.splines import spread_knots
from gp_ppl.formula.terms import Fixed, Formula, Interaction, KernelTerm, Random, Smooth, Term
from gp_ppl.inference.additive.likelihood import RowLikelihood, likelihood_of
from gp_ppl.inference.additive.state import Layout, can_sample
from gp_ppl.inference.additive.warmup import laplace_mode
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.policy import ADDITIVE
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.forms import POSITIVE
from gp_ppl.priors.joint import prior_quantiles
from gp_ppl.solvers.additive.features import Sparse

_ROUNDS = 4
_PAIRS_IN_A_ROUND = 6  # After so many, the noise and the other amplitudes have changed enough to be estimated again.
_SHORTLIST = 24  # pairs whose gain is computed exactly
_MOST_PAIRED_LEVELS = 10
_ROWS = 100_000  # These make the choices for a larger table.
# Steps catch this share of a wave at four cells a cycle, and with as many knots a spline follows it to 2%.
_ENOUGH_GAIN = 0.8
_ROWS_FOR_A_KNOT = 10
_AMPLITUDE_LEVELS = (np.arange(60) + 0.5) / 60  # quantiles of a prior, over which a gain is averaged


@dataclass(frozen=True)
class _Residuals:
    """What some rows say to one GP at the mode, and what of that the present terms could explain."""

    predictor: LinearPredictor
    X: Floats
    slopes: Floats  # of the log likelihood by f
    precisions: Floats
    features: Floats  # (weights, rows), without the terms on levels
    prior_precision: Floats
    amplitudes: Floats  # a sample from a new term's prior

    @cached_property
    def _explaining(self) -> Floats:
        weighted = self.features * self.precisions
        lower = linalg.cholesky(weighted @ self.features.T + np.diag(self.prior_precision), lower=True)
        return weighted.T @ linalg.inv(lower).T

    def curvature(self, new: Floats | Sparse) -> Floats:
        """Return that of the log likelihood in the weights of new features, with the present ones integrated out."""
        explained = new @ self._explaining
        gram = (new * self.precisions) @ new.T
        return (gram.toarray() if sparse.issparse(gram) else gram) - explained @ explained.T


def with_choices(specification: Specification) -> Specification:
    """Return the model with its knots and pairs chosen. A model without a formula stays as it is."""
    formulas = specification.statement.formulas
    if formulas is None or not (formulas.has_chosen_terms or any(map(_open_smooths, formulas.chosen))):
        return specification
    chosen = formulas.chosen
    with single_blas_thread():
        choosing = _on_fewer_rows(specification)
        for _ in range(_ROUNDS):
            grown = _grown(choosing, chosen)
            if grown == chosen:
                break
            chosen = grown
    return specification if chosen == formulas.chosen else specification.with_formulas(chosen)


def _on_fewer_rows(specification: Specification) -> Specification:
    """Return the same model on as many rows as make the choices."""
    data = specification.data
    if len(data) <= _ROWS or data.total_rows:
        return specification
    try:
        return Specification(data.subset(random_rows(len(data), _ROWS)), specification.statement)
    except InputError:  # A column varies only in the other rows.
        return specification


def _open_smooths(formula: Formula) -> list[Smooth]:
    """Return the smooths whose knots the data should set. Beside a kernel on the same column they stay few."""
    kernels = [term for term in formula.terms if isinstance(term, KernelTerm)]
    taken = {name for term in kernels for variable in term.variables for name in variable.columns()}
    smooths = [term for term in formula.terms if isinstance(term, Smooth) and term.k is None and term.by is None]
    return [term for term in smooths if taken.isdisjoint(name for each in term.variables for name in each.columns())]


def _grown(specification: Specification, chosen: tuple[Formula, ...]) -> tuple[Formula, ...]:
    formulas = specification.statement.formulas
    assert formulas is not None
    pilot = _pilot(specification, chosen)
    if pilot is None:
        return chosen
    grown = list(chosen)
    try:
        for place, residuals in _residuals(pilot):
            stated = formulas.stated[place]
            adjustable = {smooth.name for smooth in _open_smooths(formulas.chosen[place])}
            terms = [
                _with_knots(term, residuals) if getattr(term, "name", "") in adjustable else term
                for term in grown[place].terms
            ]
            # A curve that is too stiff leaves a pattern that pairs would be asked to explain.
            if stated.has_dot and tuple(terms) == grown[place].terms:
                terms += _pairs(terms, residuals)
            grown[place] = replace(grown[place], terms=tuple(terms))
    except np.linalg.LinAlgError:  # The terms leave no noise, so there is nothing more to explain.
        return chosen
    return tuple(grown)


def _pilot(specification: Specification, chosen: tuple[Formula, ...]) -> Specification | None:
    """Return the nearest model that can be fitted in weight space."""
    formulas = specification.statement.formulas
    assert formulas is not None
    if chosen == formulas.chosen and can_sample(specification):
        return specification

    def simplified(formula: Formula) -> Formula:
        terms = (term for term in formula.terms if not isinstance(term, KernelTerm))
        return replace(
            formula, terms=tuple(replace(t, correlated=False) if isinstance(t, Random) else t for t in terms)
        )

    try:
        pilot = specification.with_formulas(tuple(map(simplified, chosen)), plain=True)
    except InputError:  # Only kernels had anything to estimate.
        return None
    return pilot if can_sample(pilot) else None


def _residuals(pilot: Specification) -> Iterator[tuple[int, _Residuals]]:
    """Yield for each GP that has a formula the place of that formula, and its residuals."""
    formulas = pilot.statement.formulas
    assert formulas is not None
    layout = Layout(pilot)
    mode = laplace_mode(likelihood_of(layout), np.random.default_rng(0))
    precision = layout.precision(mode.amplitudes[None])[0]
    sites = RowLikelihood(layout).sites(mode.state[None])
    for gp, predictor in pilot.predictors.items():
        solver = layout.solvers[gp]
        part = layout.parts[gp]
        precisions = 1 / sites[gp].variance
        slopes = (sites[gp].mean - solver.matrix.times(mode.state[None, part])[0]) * precisions
        # Counts that vary more than their likelihood allows would make every pattern look certain.
        dispersion = max(np.sum(slopes**2) / np.sum(precisions), 1.0)
        dense = solver.matrix.dense
        scale = pilot.likelihood.scale(gp, solver.observations.y)
        amplitudes = prior_quantiles(smooth_prior(OutputScale(scale.spread or 1.0, 1.0)), POSITIVE, _AMPLITUDE_LEVELS)
        rows = random_rows(len(slopes), _ROWS)
        scaled = slopes[rows] / dispersion, precisions[rows] / dispersion
        X = predictor.variables.X[rows]
        residuals = _Residuals(predictor, X, *scaled, dense[:, rows], precision[part][: len(dense)], amplitudes)
        yield formulas.chosen.index(predictor.formula), residuals


def _gain(pulls: Floats, curvatures: Floats, amplitudes: Floats) -> float:
    """Return the log Bayes factor for independent features with these slopes and curvatures of the log likelihood."""
    signal = np.outer(amplitudes**2, curvatures)
    gains = 0.5 * np.sum(np.outer(amplitudes**2, pulls**2) / (1 + signal) - np.log1p(signal), axis=1)
    return float(special.logsumexp(gains, b=1 / len(gains)))


def _rotated(pulls: Floats, curvature: Floats) -> tuple[Floats, Floats]:
    """Return the same for the combinations of features that are independent."""
    curvatures, vectors = np.linalg.eigh(curvature)
    return pulls @ vectors, np.maximum(curvatures, 0.0)


def _with_knots(smooth: Term, residuals: _Residuals) -> Term:
    """Return the smooth with more knots, if the residuals differ between the cells of a finer grid."""
    assert isinstance(smooth, Smooth)
    variables = residuals.predictor.variables
    points = np.array([variables.numeric(variable)(residuals.X) for variable in smooth.variables])
    points = points / (
        points.std(axis=1, keepdims=True).max() if smooth.isotropic else points.std(axis=1, keepdims=True)
    )
    knots = smooth.k or FIRST_KNOTS[len(points)]
    most = min(limits.KNOTS, points.shape[1] // _ROWS_FOR_A_KNOT, ADDITIVE.most_chosen_knots)
    gains = {}
    count = knots
    while count < most:
        centres = spread_knots(points, min(2 * count, most))
        if centres.shape[1] <= count:
            break
        count = centres.shape[1]
        if len(points) == 1:
            cells = np.searchsorted((centres[0, 1:] + centres[0, :-1]) / 2, points[0])
        else:
            cells = KDTree(centres.T).query(points.T)[1]
        steps = sparse.csr_array((np.ones(len(cells)), (cells, np.arange(len(cells)))), shape=(count, len(cells)))
        gains[count] = _gain(*_rotated(steps @ residuals.slopes, residuals.curvature(steps)), residuals.amplitudes)
    if not gains or max(gains.values()) < ADDITIVE.knots_gain_nats:
        return smooth
    return replace(smooth, k=min(count for count, gain in gains.items() if gain >= _ENOUGH_GAIN * max(gains.values())))


def _main_effects(terms: Sequence[Term], predictor: LinearPredictor) -> Iterator[Expression]:
    """Yield the variables that have a term to themselves, and few enough levels to interact."""
    variables = predictor.variables
    for term in terms:
        match term:
            case Fixed(variables=(variable,)) | Smooth(variables=(variable,), by=None):
                pass
            case Random(effects=(Fixed(variables=()),), groups=(name,)):
                variable = expressions.column(name)
                variable = variable if variables.is_factor(variable) else expressions.call(FACTOR, variable)
            case _:
                continue
        if variables.is_factor(variable):
            is_usable = 1 < len(variables.levels(variable).values) <= _MOST_PAIRED_LEVELS
        else:
            is_usable = bool(np.ptp(variables.numeric(variable)(variables.X)))
        if is_usable:
            yield variable


def _pairs(terms: Sequence[Term], residuals: _Residuals) -> list[Interaction]:
    """Return the pairs that gain the most, each judged with the ones before it in the model."""
    variables = residuals.predictor.variables
    present = [frozenset(term.variables) for term in terms if isinstance(term, Interaction | Fixed | Smooth)]
    room = ADDITIVE.most_pairs - sum(isinstance(term, Interaction) for term in terms)
    margins = {variable: margin(variables, variable) for variable in _main_effects(terms, residuals.predictor)}
    candidates = [pair for pair in combinations(margins, 2) if frozenset(pair) not in present]
    if room <= 0 or not candidates:
        return []
    X = residuals.X
    slopes = residuals.slopes
    precisions = residuals.precisions
    values = {variable: features(X) for variable, features in margins.items()}

    def rough_gain(pair: tuple[Expression, Expression]) -> float:
        """Return the gain as if the pair's features were independent, of each other and of the present ones."""
        left, right = (values[variable] for variable in pair)
        squares = np.sum(left**2, axis=0) @ np.sum(right**2, axis=0) / len(X) or 1.0
        curvatures = (left**2 * precisions) @ (right**2).T / squares
        return _gain(((left * slopes) @ right.T).ravel() / np.sqrt(squares), curvatures.ravel(), residuals.amplitudes)

    shortlist = sorted(candidates, key=rough_gain, reverse=True)[:_SHORTLIST]
    blocks = [tensor_features(margins[left], margins[right], X)(X) for left, right in shortlist]
    edges = np.cumsum([0, *map(len, blocks)])
    new = np.vstack(blocks)
    # About one pair is expected a priori, so each must overcome odds of their number to one.
    least_gain = max(np.log(len(candidates)), ADDITIVE.pair_gain_nats)
    places = _forward_selection(
        new @ slopes, residuals.curvature(new), edges, residuals.amplitudes, least_gain, min(room, _PAIRS_IN_A_ROUND)
    )
    return [Interaction(shortlist[place]) for place in places]


def _forward_selection(
    pulls: Floats, curvature: Floats, edges: Floats, amplitudes: Floats, least_gain: float, most: int
) -> list[int]:
    """Return the places of the blocks of features that join, in their order. `edges` parts the blocks."""
    spans = {place: slice(*edges[place : place + 2]) for place in range(len(edges) - 1)}

    def rotated(place: int) -> tuple[Floats, Floats]:
        return _rotated(pulls[spans[place]], curvature[spans[place], spans[place]])

    chosen: list[int] = []
    while spans and len(chosen) < most:
        gains = {place: _gain(*rotated(place), amplitudes) for place in spans}
        best = max(gains, key=gains.__getitem__)
        if gains[best] < least_gain:
            break
        at_best = rotated(best)
        amplitude = max(amplitudes, key=lambda each: _gain(*at_best, np.array([each])))
        span = spans.pop(best)
        gain = linalg.solve(curvature[span, span] + np.eye(span.stop - span.start) / amplitude**2, curvature[span])
        pulls = pulls - pulls[span] @ gain
        curvature = curvature - curvature[:, span] @ gain
        chosen.append(best)
    return chosen
