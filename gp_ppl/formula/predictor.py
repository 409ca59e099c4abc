"""One formula on the training data: its known mean, and the terms that it adds to a covariance."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.formula.expressions import Expression
from gp_ppl.formula.fixed_effects import PRIOR_WIDTH, FixedEffects, unseen_levels, without_aliases
from gp_ppl.formula.splines import Spline
from gp_ppl.formula.terms import Fixed, Formula, Interaction, Offset, Random, Smooth
from gp_ppl.formula.variables import INTERCEPT, Levels, Numeric, Regressor, Variables, columns_of, model_matrix
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.correlation import CovarianceMatrix
from gp_ppl.kernels.factors import DotProduct, Factor, SameLevel, Wording
from gp_ppl.kernels.families.features import CorrelatedFeatures
from gp_ppl.kernels.mean_terms import MEAN
from gp_ppl.kernels.table import Term
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.prior import Prior

FIRST_KNOTS = {1: 12, 2: 40, 3: 60}  # by the number of variables
_MARGIN_KNOTS = 6  # for each side of an interaction
_MOST_MARGIN_LEVELS = 30

Features = Callable[[Floats], Floats]  # from X, to (features, points)


class FormulaFeatures(DotProduct):
    """Features whose single weights mean nothing to a reader."""

    def __init__(self, rows: tuple[int, ...], columns: tuple[int, ...], shape: str) -> None:
        super().__init__(rows, columns)
        self.shape = shape

    def phrase(self, theta: Floats, wording: Wording) -> str:
        return f"{self.shape} {wording.inputs(self.columns)}"


def smooth_prior(scale: OutputScale, turns: float = 1.0) -> Prior:
    """A straight line needs an amplitude near 0, and a curve with many `turns` one far above the spread of y."""
    return Prior("LogNormal", mu=math.log(0.2 * turns * scale.required_spread()), sigma=2.0)


def random_effect_prior(scale: OutputScale, unit: float) -> Prior:
    """It penalises complexity (Simpson and others 2017), and so lets an sd go to 0. `unit` is the regressor's size."""
    return Prior("Exponential", lam=unit / scale.required_spread())


class LinearPredictor:
    """A formula that has no dot, bound to the training points. `prefix` starts the names of its coefficients."""

    def __init__(self, formula: Formula, inputs: Inputs, x: Floats, prefix: str) -> None:
        self.formula = formula
        self.prefix = prefix
        self.variables = Variables(inputs, x)
        self._fixed = [term for term in formula.terms if isinstance(term, Fixed)]
        smooths = [term for term in formula.terms if isinstance(term, Smooth) and term.by is None]
        slopes = [Fixed((variable,)) for smooth in smooths for variable in smooth.variables]
        stated = self.variables.regressors(self._fixed, implied=slopes)
        self.regressors, self.aliases = without_aliases(stated, self.variables.X)
        self.offsets = [self.variables.numeric(term.variables[0]) for term in formula.terms if isinstance(term, Offset)]

    @property
    def factors(self) -> list[Levels]:
        """The factors that have fixed effects."""
        expressions = dict.fromkeys(each for term in self._fixed for each in term.variables)
        return [self.variables.levels(each) for each in expressions if self.variables.is_factor(each)]

    def offset(self) -> Floats:
        """Return the sum of the offsets at the training rows."""
        return sum((offset(self.variables.X) for offset in self.offsets), np.zeros(len(self.variables.X)))

    def fixed_effects(self, working: Floats, scale: OutputScale, priors: Mapping[str, Setting]) -> FixedEffects:
        """Return the coefficients' prior, given a rough value of the GP at each row and users' priors by full name."""
        own = {
            each.name: priors[self.prefix + each.name] for each in self.regressors if self.prefix + each.name in priors
        }
        target = working - self.offset()
        return FixedEffects.of(self.regressors, self.variables.X, target, scale.required_spread(), own)

    def mean(self, effects: FixedEffects) -> tuple[Callable[..., Floats], dict[str, Prior]]:
        """Return the part of the mean that is not integrated out, and the priors of its parameters."""
        priors = {variable_name(self.prefix + name): prior for name, prior in effects.sampled.items()}
        return partial(effects.known_part, self.offsets), priors

    def terms(self, effects: FixedEffects, context: Context) -> list[Term]:
        """Return the terms of everything but the kernels. The first is that of the fixed effects, if there are any."""
        builder = _Builder(self.variables, context, {term.key for term in self._fixed})
        terms = list(builder.mean(effects, self.factors))
        for term in self.formula.terms:
            match term:
                case Smooth():
                    terms += builder.smooth(term)
                case Interaction():
                    terms.append(builder.interaction(term))
                case Random():
                    terms += builder.random(term)
        return terms


class _Builder:
    def __init__(self, variables: Variables, context: Context, slopes: set[frozenset[str]]) -> None:
        self._variables = variables
        self._context = context
        self._slopes = slopes  # the variables that have one so far

    def _rows(self, features: Features) -> tuple[int, ...]:
        return self._context.design.add(partial(_of_points, features, self._context.inputs), centred=False)

    def _factor(self, features: Features, columns: tuple[int, ...], shape: str) -> FormulaFeatures:
        return FormulaFeatures(self._rows(features), columns, shape)

    def _slot(self, name: str, setting: Prior | float) -> int:
        name = self._context.prefix + variable_name(name)
        is_fixed = isinstance(setting, float)
        return self._context.hyperparameters.add(name, "amplitude", setting, lambda _: Prior(""), hidden=is_fixed)[0]

    @property
    def _wide(self) -> float:
        return PRIOR_WIDTH * self._context.output.required_spread()

    def mean(self, effects: FixedEffects, factors: Sequence[Levels]) -> Iterator[Term]:
        if effects.root.shape[1]:
            columns = columns_of(part for regressor in effects.regressors for part in regressor.parts)
            yield Term(MEAN, self._slot("mean_prior_sd", 1.0), (self._factor(effects.features, columns, "a mean in"),))
        if factors:
            unseen = self._factor(partial(unseen_levels, factors), columns_of(factors), "a new level of")
            yield Term(MEAN, self._slot("new_level_prior_sd", self._wide), (unseen,))

    def smooth(self, smooth: Smooth) -> Iterator[Term]:
        numerics = [self._variables.numeric(variable) for variable in smooth.variables]
        spline = fitted_spline(numerics, self._variables.X, smooth.k or FIRST_KNOTS[len(numerics)], smooth.isotropic)
        columns = columns_of(numerics)
        within = () if smooth.by is None else (SameLevel((self._variables.position(smooth.by),)),)
        if spline.count:
            turns = max(spline.count / FIRST_KNOTS[len(numerics)], 1.0)
            bends = self._factor(partial(_through, spline.bends, numerics), columns, "a smooth function of")
            slot = self._slot(f"{smooth.name}_amplitude", smooth_prior(self._context.output, turns))
            yield Term(smooth.name, slot, (bends, *within))
        # A variable has one slope, in the first term that names it. Slopes by level are random effects.
        keys = [Fixed((variable,)).key for variable in smooth.variables]
        wanted = [place for place, key in enumerate(keys) if within or key not in self._slopes]
        if not wanted:
            return
        self._slopes.update([] if within else keys)
        slopes = partial(_chosen, partial(_through, spline.slopes, numerics), wanted)
        prior = random_effect_prior(self._context.output, 1.0) if within else self._wide
        factor = self._factor(slopes, columns, "a linear trend in")
        yield Term(smooth.name, self._slot(f"{smooth.name}_slope_sd", prior), (factor, *within))

    def interaction(self, term: Interaction) -> Term:
        left, right = (margin(self._variables, variable) for variable in term.variables)
        features = tensor_features(left, right, self._variables.X)
        columns = columns_of(map(self._variables.bound, term.variables))
        slot = self._slot(f"{term}_amplitude", smooth_prior(self._context.output))
        return Term(str(term), slot, (self._factor(features, columns, "an interaction of"),))

    def random(self, term: Random) -> Iterator[Term]:
        name = ":".join(term.groups)
        within = SameLevel(tuple(map(self._variables.position, term.groups)))
        regressors = self._variables.regressors(term.effects)
        sizes = np.sqrt(np.mean(model_matrix(regressors, self._variables.X) ** 2, axis=1))
        for regressor, size in zip(regressors, sizes, strict=True):
            if not size:
                raise InputError(f"In {term}, {regressor.name} is zero in every row. Drop it.")
        priors = [random_effect_prior(self._context.output, size) for size in sizes]
        if term.correlated and len(regressors) > 1:
            yield self._correlated(name, regressors, priors, within)
            return
        for regressor, prior in zip(regressors, priors, strict=True):
            own = name if regressor is INTERCEPT else f"{name}_{regressor.name}"
            factors: list[Factor] = [within]
            if regressor is not INTERCEPT:
                slope = partial(model_matrix, [regressor])
                factors.insert(0, self._factor(slope, columns_of(regressor.parts), "a linear trend in"))
            yield Term(own, self._slot(f"{own}_sd", prior), tuple(factors))

    def _correlated(self, name: str, regressors: list[Regressor], priors: list[Prior], within: Factor) -> Term:
        context = replace(self._context, prefix=f"{self._context.prefix}{variable_name(name)}_")
        matrix = CovarianceMatrix(context, [regressor.name for regressor in regressors], None, priors.__getitem__)
        columns = columns_of(part for regressor in regressors for part in regressor.parts)
        lines = CorrelatedFeatures(self._rows(partial(model_matrix, regressors)), columns, "linear", matrix)
        return Term(name, self._slot(f"{name}_unit", 1.0), (lines, within))


def variable_name(text: str) -> str:
    """Return a name that netCDF can hold, where a slash would open a group."""
    return text.replace("/", "∕")


def fitted_spline(numerics: Sequence[Numeric], X: Floats, knots: int, isotropic: bool = False) -> Spline:
    points = _points(numerics, X)
    for numeric, values in zip(numerics, points, strict=True):
        if not np.ptp(values):
            raise InputError(
                f"{numeric.text} is constant, so the data say nothing about a smooth of it. Drop the term."
            )
    return Spline.of(points, knots, isotropic)


def margin(variables: Variables, expression: Expression) -> Features:
    """Return one side of an interaction: a slope and a few bends, or contrasts between levels. All have mean 0."""
    variable = variables.bound(expression)
    if isinstance(variable, Numeric):
        return partial(_slope_and_bends, fitted_spline([variable], variables.X, _MARGIN_KNOTS), [variable])
    if not 1 < len(variable.values) <= _MOST_MARGIN_LEVELS:
        raise InputError(
            f"{expression} has {len(variable.values):,} level(s), and ti(...) takes 2 to {_MOST_MARGIN_LEVELS}. "
            f"For many, write s(x, by={expression.label}) or (1 | g:{expression.label})."
        )
    shares = variable.indicators(variables.X).mean(axis=1, keepdims=True)
    return partial(_contrasts, variable, shares, linalg.helmert(len(shares)))


def tensor_features(left: Features, right: Features, X: Floats) -> Features:
    """Return all products of two margins, centred and scaled to unit variance over the training rows."""
    products = linalg.khatri_rao(left(X), right(X))
    centre = products.mean(axis=1, keepdims=True)
    size = np.sqrt(products.var(axis=1).sum())
    return partial(_standardised_products, left, right, centre, size or 1.0)


def _of_points(features: Features, inputs: Inputs, x: Floats) -> Floats:
    return features(inputs.as_given(x))


def _points(numerics: Sequence[Numeric], X: Floats) -> Floats:
    return np.array([numeric(X) for numeric in numerics])


def _through(function: Features, numerics: Sequence[Numeric], X: Floats) -> Floats:
    return function(_points(numerics, X))


def _chosen(features: Features, places: list[int], X: Floats) -> Floats:
    return features(X)[places]


def _slope_and_bends(spline: Spline, numerics: Sequence[Numeric], X: Floats) -> Floats:
    points = _points(numerics, X)
    return np.vstack([spline.slopes(points), spline.bends(points)])


def _contrasts(levels: Levels, shares: Floats, helmert: Floats, X: Floats) -> Floats:
    indicators = levels.indicators(X)
    return helmert @ (indicators - shares * indicators.sum(axis=0))


def _standardised_products(left: Features, right: Features, centre: Floats, size: float, X: Floats) -> Floats:
    first = left(X)
    return ((first[:, None] * right(X)).reshape(len(centre), len(X)) - centre) / size
