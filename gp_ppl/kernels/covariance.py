"""A kernel bound to data: its terms, its named hyperparameters and its design."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gp_ppl import limits
from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inputs.dataset import Inputs
from gp_ppl.kernels.base import Combination, Kernel, Leaf, Sum
from gp_ppl.kernels.context import Context, Design
from gp_ppl.kernels.features import slope_factor
from gp_ppl.kernels.table import Factor, KernelTable, Term, make_table, unit_variance
from gp_ppl.priors.defaults import InputScale, OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.prior import Prior

MEAN = "mean"
# The prior sd of an estimated mean, and of a linear mean's change over one sd of x, in sds of y.
MEAN_PRIOR_WIDTH = 2.0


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
        names = dict.fromkeys(term.component for term in self.terms)
        return {name: [t for t, term in enumerate(self.terms) if term.component == name] for name in names}

    def variance(self, theta: Floats, design: Floats) -> Floats:
        """k(x, x) at each point."""
        parts = (theta[term.amplitude] ** 2 * term.unit_variance(design) for term in self.terms)
        return sum(parts, np.zeros(design.shape[1]))


@dataclass(frozen=True)
class _Member:
    """One occurrence of a leaf in the kernel."""

    name: str
    leaf: Leaf
    products: dict[str, tuple[Factor, ...]]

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
) -> Covariance:
    """Expand `kernel` into a sum of products over the data.

    An estimated mean ("constant" or "linear") joins as terms of fixed amplitude, and so is integrated out.
    """
    if _term_count(kernel) > limits.KERNEL_TERMS:
        raise InputError(f"The kernel expands to more than {limits.KERNEL_TERMS} products. Simplify it.")
    scale = functools.cache(lambda column: InputScale.of(inputs.names[column], x[column]))
    whole = Context(prefix, list(range(len(x))), inputs, Design(x), Hyperparameters(), scale)
    composite = isinstance(kernel, Combination)
    members = [
        _Member(name, leaf, leaf._expand(_scope_of(leaf, f"{prefix}{name}_" if composite else prefix, whole)))
        for name, leaf in zip(leaf_names(kernel), kernel._leaves(), strict=True)
    ]
    groups = _distribute(kernel, iter(members))
    uses = Counter(member.name for group in groups for member in group)
    terms = [term for group in groups for term in _terms_of(group, uses, whole, output, composite)]
    if estimated_mean is not None:
        terms += _mean_terms(estimated_mean, whole, output)
    return Covariance(tuple(terms), make_table(terms, whole.design.training), whole.design, whole.hyperparameters)


def leaf_names(kernel: Kernel) -> list[str]:
    """The user's names, or else keywords: `se`, then `se_2` for a second one."""
    leaves = kernel._leaves()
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


def _scope_of(leaf: Leaf, prefix: str, whole: Context) -> Context:
    columns = whole.columns if leaf.columns is None else [whole.inputs.position(c) for c in leaf.columns]
    if len(set(columns)) < len(columns):
        raise InputError(f"{leaf} names a column twice. List each once.")
    return replace(whole, prefix=prefix, columns=columns)


def _distribute(kernel: Kernel, members: Iterator[_Member]) -> list[tuple[_Member, ...]]:
    if not isinstance(kernel, Combination):
        return [(next(members),)]
    parts = [_distribute(part, members) for part in kernel.parts]
    if isinstance(kernel, Sum):
        return [group for part in parts for group in part]
    return [sum(choice, ()) for choice in product(*parts)]


def _terms_of(
    group: tuple[_Member, ...], uses: Counter[str], whole: Context, output: OutputScale, composite: bool
) -> list[Term]:
    """A product of leaves, with its one amplitude (a vector of them for a slope on several inputs)."""
    if math.prod(len(member.products) for member in group) > limits.KERNEL_TERMS:
        raise InputError(f"The kernel expands to more than {limits.KERNEL_TERMS} products. Use fewer columns.")
    choices = list(product(*(member.products.items() for member in group)))
    labels = ["*".join(label for label, _ in choice if label) for choice in choices]
    products = [tuple(factor for _, factors in choice for factor in factors) for choice in choices]

    own = [member for member in group if uses[member.name] == 1]
    owner = max(own, key=lambda m: (m.sets_amplitude, m.leaf.name is not None), default=None)
    stem = owner.name if owner else "_".join(member.name for member in group)
    named = [member.name for member in own if member.leaf.name]
    component = named[0] if len(named) == 1 else "*".join(member.name for member in group)

    def default(i: int) -> Prior:
        unit = math.sqrt(unit_variance(products[i], whole.design.training).mean())
        if unit == 0:
            raise InputError(f"Term {component!r} is zero at every row: is {labels[i] or 'an input'} constant?")
        return output.amplitude(unit)

    setting, squared = _amplitude_setting(group)
    name = whole.prefix + (f"{stem}_amplitude" if composite else "amplitude")
    slots = whole.hyperparameters.add(name, "amplitude", setting, default, labels, squared=squared)
    return [Term(component, slot, factors) for slot, factors in zip(slots, products, strict=True)]


def _amplitude_setting(group: tuple[_Member, ...]) -> tuple[object, bool]:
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


def _mean_terms(estimated_mean: str, whole: Context, output: OutputScale) -> list[Term]:
    width = MEAN_PRIOR_WIDTH * output.required_spread()
    products: list[tuple[Factor, ...]] = [()]
    amplitudes = [width]
    for column in whole.columns if estimated_mean == "linear" else []:
        if spread := float(np.std(whole.design.training[column])):
            products.append((slope_factor(whole, column),))
            amplitudes.append(width / spread)
    labels = [str(i) for i in range(len(products))]
    slots = whole.hyperparameters.add(f"{whole.prefix}mean_prior_sd", "amplitude", amplitudes, output.amplitude, labels)
    return [Term(MEAN, slot, factors) for slot, factors in zip(slots, products, strict=True)]
