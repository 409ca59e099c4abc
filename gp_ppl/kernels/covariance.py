"""A kernel bound to data: its terms, its named hyperparameters and its design."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, warn
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels import stacked
from gp_ppl.kernels.base import Combination, Kernel, Products, Sum
from gp_ppl.kernels.context import Context, Design
from gp_ppl.kernels.correlation import Correlated
from gp_ppl.kernels.factors import Factor, Pairs, Profile, Pullback, SameLevel
from gp_ppl.kernels.gram import gram
from gp_ppl.kernels.mean_terms import MEAN as MEAN
from gp_ppl.kernels.mean_terms import mean_terms
from gp_ppl.kernels.pooling import pooled
from gp_ppl.kernels.table import KernelTable, Term, make_table, unit_variance
from gp_ppl.kernels.validity import require_valid
from gp_ppl.priors.defaults import InputScale, OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting
from gp_ppl.priors.joint import typical_theta
from gp_ppl.priors.prior import Prior, per_input

_CHEAP_FACTOR_WORK = 0.4


@dataclass(frozen=True)
class Covariance:
    terms: tuple[Term, ...]
    table: KernelTable
    design: Design
    hyperparameters: Hyperparameters

    def only(self, chosen: Sequence[int]) -> "Covariance":
        """The sum of some of the terms. Factors and axes keep their numbers."""
        rows = list(chosen)
        table = self.table._replace(terms=self.table.terms[rows], sizes=self.table.sizes[rows])
        return replace(self, terms=tuple(self.terms[t] for t in rows), table=table)

    def components(self) -> dict[str, list[int]]:
        """The terms behind each name that users see."""
        names = dict.fromkeys(term.component for term in self.terms if not term.is_noise)
        return {name: [t for t, term in enumerate(self.terms) if term.component == name] for name in names}

    def variance(self, theta: Floats, design: Floats) -> Floats:
        """k(x, x) at each point."""
        parts = (theta[term.amplitude] ** 2 * unit_variance(term.factors, theta, design) for term in self.terms)
        return sum(parts, np.zeros(design.shape[1]))

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def work(self) -> float:
        """The time of one value, as a multiple of that of one Matérn. Repeats and levels are cheap."""
        computed = {factor for factor in self.factors if not isinstance(factor, SameLevel)}
        return len(computed) + _CHEAP_FACTOR_WORK * (len(self.factors) - len(computed))

    @property
    def is_compiled(self) -> bool:
        return all(factor.profile != Profile.IN_PYTHON for factor in self.factors)

    def matrix(self, theta: Floats, left: Floats, right: Floats, compiled: bool = True) -> Floats:
        """Between two designs. Without `compiled` NumPy computes it, which is slower but starts at once."""
        return gram(self.table, theta, left, right) if compiled else self.values(theta, Pairs(left, right))

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        """By NumPy."""
        if runs := stacked.runs_of(self.terms, pairs):
            return stacked.linearised(self.terms, theta, pairs.left, *runs)[0]
        total = np.zeros(pairs.shape)
        for term in self.terms:
            factors = (factor.values(theta, pairs.only(factor.rows)) for factor in term.factors)
            total += math.prod(factors, start=theta[term.amplitude] ** 2)
        return total

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        """`values`, with their pullback."""
        if runs := stacked.runs_of(self.terms, pairs):
            return stacked.linearised(self.terms, theta, pairs.left, *runs)
        parts = [[factor.linearised(theta, pairs.only(factor.rows)) for factor in term.factors] for term in self.terms]
        variances = [theta[term.amplitude] ** 2 for term in self.terms]
        total = np.zeros(pairs.shape)
        products = [math.prod((v for v, _ in own), start=a) for own, a in zip(parts, variances, strict=True)]
        for values in products:
            total += values

        def pullback(weight: Floats, gradient: Floats) -> None:
            for term, own, variance, values in zip(self.terms, parts, variances, products, strict=True):
                gradient[term.amplitude] += 2 * (np.vdot(weight, values) if own else values * weight.sum())
                for i, factor in enumerate(term.factors):
                    if factor.slots:
                        others = (values for j, (values, _) in enumerate(own) if j != i)
                        own[i][1](math.prod(others, start=variance * weight), gradient)

        return total, pullback


@dataclass(frozen=True)
class _Member:
    """One occurrence of a leaf in the kernel."""

    name: str
    leaf: Kernel
    products: Products

    @property
    def sets_amplitude(self) -> bool:
        return self.leaf.amplitude is not None or self.leaf.variance is not None


def bind(
    kernel: Kernel,
    inputs: Inputs,
    x: Floats,
    output: OutputScale,
    estimated_mean: str | None,
    prefix: str = "",
    *,
    outputs: Sequence[OutputScale] = (),
    mean_by: Sequence[int] = (),
    between: Sequence[OutputScale] = (),
    first_terms: Callable[[Context], list[Term]] | None = None,
    noise_term: Callable[[Context], Term] | None = None,
) -> Covariance:
    """Expand `kernel` into a sum of products over the data.

    An estimated mean ("constant" or "linear") joins as terms of fixed amplitude, and so is integrated out.
    So do the effects of the levels in `mean_by`. `output` and `outputs` are then scales within levels, and
    `between` holds the whole scale of each output. A formula adds its own `first_terms`, and correlated noise
    its `noise_term`.
    """
    if _term_count(kernel) > limits.KERNEL_TERMS:
        raise InputError(f"The kernel expands to more than {limits.KERNEL_TERMS} products. Simplify it.")
    scale = functools.cache(lambda column: InputScale.of(inputs.names[column], x[column]))
    whole = Context(
        prefix, inputs.numeric, inputs, Design(x, inputs.middles), Hyperparameters(), scale, output, outputs
    )
    composite = isinstance(kernel, Combination)
    terms = first_terms(whole) if first_terms else []
    members = [
        _Member(name, leaf, _expanded(leaf, f"{prefix}{name}_" if composite else prefix, whole))
        for name, leaf in zip(leaf_names(kernel), kernel.leaves(), strict=True)
    ]
    groups = _distribute(kernel, iter(members))
    uses = Counter(member.name for group in groups for member in group)
    sized: set[Factor] = set()
    terms += [term for group in groups for term in _terms_of(group, uses, whole, sized, composite)]
    if estimated_mean is not None:
        terms += mean_terms(estimated_mean, whole, between or [output], mean_by)
    if not terms:
        raise InputError("The model has no term to estimate. Add one, or an intercept.")
    if noise_term is not None:
        terms.append(noise_term(whole))
    table = make_table(terms, typical_theta(whole.hyperparameters), whole.design.training)
    if spreads := [own.spread for own in outputs if own.spread]:
        # The jitter follows these sizes, and must stay small beside the output with the smallest units.
        table = table._replace(sizes=table.sizes * min(spreads) ** 2 / np.mean(np.square(spreads)))
    return Covariance(tuple(terms), table, whole.design, whole.hyperparameters)


def leaf_names(kernel: Kernel) -> list[str]:
    """The user's names, or else keywords: `se`, then `se_2` for a second one."""
    leaves = kernel.leaves()
    taken = [leaf.name for leaf in leaves if leaf.name]
    for name in taken:
        if taken.count(name) > 1 or name == MEAN:
            raise InputError(f"The name {name!r} is already in use. Give each kernel its own name.")
    names = []
    for leaf in leaves:
        options = (leaf.keyword if i == 1 else f"{leaf.keyword}_{i}" for i in range(1, len(leaves) + 2))
        names.append(leaf.name or next(option for option in options if option not in taken))
        taken.append(names[-1])
    return names


def _term_count(kernel: Kernel) -> int:
    if not isinstance(kernel, Combination):
        return 1
    counts = [_term_count(part) for part in kernel.parts]
    return sum(counts) if isinstance(kernel, Sum) else math.prod(counts)


def _expanded(leaf: Kernel, prefix: str, whole: Context) -> Products:
    groups = tuple(whole.inputs.position(column) for column in leaf.by or [])
    columns = columns_of(leaf, whole.inputs)
    if not leaf.takes_function and not _has_values_by_input(leaf):
        columns = [column for column in columns if column not in whole.inputs.idle] or columns
    if len(set(columns)) < len(columns):
        raise InputError(f"{leaf} names a column twice. List each once.")
    context = replace(whole, prefix=prefix, columns=columns)
    first = len(whole.hyperparameters.all)
    products = leaf.expand(context)
    for factor in (f for factors in products.values() for f in factors if f.profile == Profile.IN_PYTHON):
        if not isinstance(factor, Correlated):
            require_valid(factor, whole.hyperparameters, whole.design.training)
    if leaf.separate:
        products = pooled(products, context, groups[0], leaf.separate, whole.hyperparameters.all[first:])
    within = (SameLevel(groups),) if groups else ()
    return {label: (*factors, *within) for label, factors in products.items()}


def _has_values_by_input(leaf: Kernel) -> bool:
    settings = [leaf.amplitude, leaf.variance, *leaf.settings.values()]
    return any(isinstance(s, list) or (isinstance(s, Prior) and len(per_input(s)) > 1) for s in settings)


def columns_of(leaf: Kernel, inputs: Inputs) -> list[int]:
    groups = [inputs.position(column) for column in leaf.by or []]
    if leaf.columns is not None:
        columns = [inputs.position(column) for column in leaf.columns]
        for column in (inputs.columns[c] for c in columns if inputs.columns[c].kind == "text"):
            if not (leaf.reads_levels or leaf.takes_function):  # a user's function sees each level's place
                raise InputError(
                    f"{leaf} needs numbers, but column {column.name!r} holds levels, such as {column.levels[0]!r}. "
                    "Name it in by=, or in a categorical or coregion term."
                )
        return columns
    if leaf.reads_levels:
        columns = [c for c in inputs.grouping if c not in groups] or [len(inputs.given)] * bool(inputs.outputs)
        if len(columns) != 1:
            raise InputError(f"X has {len(columns) or 'no'} columns of levels. Name one: {leaf.keyword}(columns=...).")
        return columns
    if inputs.numeric or leaf.keyword == "constant":
        return inputs.numeric
    numbers = [c for c in inputs.grouping if inputs.columns[c].kind != "text" and c not in groups]
    if not numbers:
        raise InputError(
            f"{leaf} needs a column of numbers or dates, but every column of X counts as levels. Use a categorical "
            "term, or name a column that holds numbers in columns=."
        )
    warn(
        f"Column {inputs.names[numbers[0]]!r} counts as levels, but X has no other numbers, so {leaf.keyword} takes it "
        "as a measurement. If that is meant, name it in columns=; if not, use a categorical term alone."
    )
    return numbers


def _distribute(kernel: Kernel, members: Iterator[_Member]) -> list[tuple[_Member, ...]]:
    if not isinstance(kernel, Combination):
        return [(next(members),)]
    parts = [_distribute(part, members) for part in kernel.parts]
    if isinstance(kernel, Sum):
        return [group for part in parts for group in part]
    return [sum(choice, ()) for choice in product(*parts)]


def _terms_of(
    group: tuple[_Member, ...], uses: Counter[str], whole: Context, sized: set[Factor], composite: bool
) -> list[Term]:
    """A product of leaves, with its one amplitude (a vector of them for a slope on several inputs).

    A factor with sds of its own sets the size of the first product that it is in, and then joins `sized`.
    """
    if math.prod(len(member.products) for member in group) > limits.KERNEL_TERMS:
        raise InputError(f"The kernel expands to more than {limits.KERNEL_TERMS} products. Use fewer columns.")
    choices = list(product(*(member.products.items() for member in group)))
    labels = ["*".join(label for label, _ in choice if label) for choice in choices]
    products = [tuple(factor for _, factors in choice for factor in factors) for choice in choices]

    own = [member for member in group if uses[member.name] == 1]
    owner = max(own, key=lambda m: (m.sets_amplitude, not m.leaf.scales_itself, m.leaf.name is not None), default=None)
    stem = owner.name if owner else "_".join(member.name for member in group)
    named = [member.name for member in own if member.leaf.name]
    component = named[0] if len(named) == 1 else "*".join(member.name for member in group)

    def size(factors: Sequence[Factor], i: int) -> float:
        unit = math.sqrt(unit_variance(factors, typical_theta(whole.hyperparameters), whole.design.training).mean())
        if unit == 0:
            raise InputError(f"Term {component!r} is zero at every row: is {labels[i] or 'an input'} constant?")
        return unit

    def default(i: int) -> Prior:
        return whole.output.amplitude(size(products[i], i))

    setting, squared = _amplitude_setting(group)
    name = whole.prefix + (f"{stem}_amplitude" if composite else "amplitude")
    if hidden := setting is None and all(member.leaf.scales_itself for member in group):
        name = f"{name}_unit"
        setting = 1.0
    with_sds = next((f for f in products[0] if isinstance(f, Correlated) and f not in sized), None)
    if with_sds is not None and setting is None:
        setting = [1 / size([f for f in products[0] if f is not with_sds], 0), *[None] * (len(products) - 1)]
        name, hidden = (f"{name}_unit", True) if len(products) == 1 else (name, False)
    sized.update(products[0])
    if any(parameter.name == name for parameter in whole.hyperparameters.all):  # a user's kernel has its own
        name = name.removesuffix("amplitude") + "scale"
    slots = whole.hyperparameters.add(name, "amplitude", setting, default, labels, squared=squared, hidden=hidden)
    return [Term(component, slot, factors) for slot, factors in zip(slots, products, strict=True)]


def _amplitude_setting(group: tuple[_Member, ...]) -> tuple[Setting, bool]:
    given = [
        (member.leaf.variance if member.leaf.amplitude is None else member.leaf.amplitude, member.leaf)
        for member in group
        if member.sets_amplitude
    ]
    settings = [(value, leaf.amplitude is None) for value, leaf in given]
    if len(settings) > 1 and all(isinstance(value, float) for value, _ in settings):
        return math.prod(value**0.5 if squared else value for value, squared in settings), False
    if len(settings) > 1:
        settings = [(value, squared) for value, squared in settings if not (isinstance(value, float) and value == 1)]
    if len(settings) > 1:
        names = " and ".join(member.name for member in group if member.sets_amplitude)
        raise InputError(f"A product has one amplitude, but {names} each set it. Set it on one factor.")
    return settings[0] if settings else (None, False)
