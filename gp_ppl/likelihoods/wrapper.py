"""What the families that are made from another share."""

from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LikelihoodFamily, Tensor
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Hyperparameters, Setting

# `noise_is_latent` is not among them: it promises exact sites, which no wrapper keeps.
_INHERITED = (
    "keyword", "discrete", "atoms", "log_concave", "separable", "multimodal", "moment_nodes", "takes_noise",
    "takes_labels", "takes_function", "extra", "default_per_row", "link", "further_kernels", "latent_names", "prefixes",
    "real",
)  # fmt: skip


class Wrapper(LikelihoodFamily):
    """A family that goes by the name of an `inner` one, and changes the arguments or the results of its formulas."""

    def __init__(self, inner: LikelihoodFamily) -> None:
        self.inner = inner
        vars(self).update({name: getattr(inner, name) for name in _INHERITED})
        self.parameter_links = dict(inner.parameter_links)
        if inner.takes_function:
            self.function = inner.function

    @property
    def plain(self) -> LikelihoodFamily:
        return self.inner.plain

    @property
    def added_kernels(self) -> Mapping[str, Kernel]:
        return self.inner.added_kernels

    @property
    def row_data(self) -> Mapping[str, float]:
        return self.inner.row_data

    def settings(self) -> dict[str, Setting | Kernel]:
        return self.inner.settings()

    def __repr__(self) -> str:
        return repr(self.inner)

    def check(self, data: Dataset) -> None:
        self.inner.check(data)

    def check_training(self, data: Dataset) -> None:
        self.inner.check_training(data)

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        self.inner.check_per_row(per_row, rows)

    def register(self, hyperparameters: Hyperparameters) -> None:
        self.inner.register(hyperparameters)

    def part(self, latent: int, y: Floats) -> Floats:
        return self.inner.part(latent, y)

    def scale(self, latent: int, residual: Floats) -> OutputScale:
        return self.inner.scale(latent, residual)

    def remedy(self, too_narrow: bool) -> str:
        return self.inner.remedy(too_narrow)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return self.inner.observed(y, per_row)


class RowWrapper(Wrapper):
    """A wrapper that takes row data of its `own`, with these defaults. `Statement.checked` puts it on, last of all."""

    def __init__(self, inner: LikelihoodFamily, own: Mapping[str, float]) -> None:
        super().__init__(inner)
        self.own = dict(own)

    @property
    def row_data(self) -> Mapping[str, float]:
        return {**self.inner.row_data, **self.own}

    @property
    def optional_row_data(self) -> Collection[str]:
        return self.inner.optional_row_data

    def with_gps(self, kernels: Mapping[str, Kernel | str]) -> LikelihoodFamily:
        return self.inner.with_gps(kernels)

    def bound(self, data: Dataset, kernel: Kernel) -> LikelihoodFamily:
        return self.inner.bound(data, kernel)

    def inner_rows(self, per_row: Floats) -> Floats:
        """Return `per_row` as the inner family takes it."""
        given = {name: self.field(per_row, name) for name in self.inner.row_data if name not in self.own}
        return self.inner.packed(given, len(per_row))

    def check_per_row(self, per_row: Floats, rows: Ints) -> None:
        self.inner.check_per_row(self.inner_rows(per_row), rows)

    def observed(self, y: Floats, per_row: Floats) -> Floats:
        return self.inner.observed(y, self.inner_rows(per_row))

    def custom_distribution(
        self,
        pm: ModuleType,
        log_density: Callable[[Tensor, Sequence[Tensor], Tensor], Tensor],
        variable: Callable[[Sequence[Tensor], Tensor], Tensor],
        f: Sequence[Tensor],
        parameters: Tensor,
    ) -> tuple[Callable[..., Tensor], dict[str, object]]:
        """Return what `in_pymc` does, for y that is drawn as a `variable` but has its own `log_density`."""
        import pytensor.tensor as pt

        hyperparameters = Hyperparameters()
        self.register(hyperparameters)
        count = hyperparameters.size + self.takes_noise

        def split(inputs: Sequence[Tensor]) -> tuple[Sequence[Tensor], Tensor]:
            own = [value.ravel()[0] for value in inputs[len(f) : len(f) + count]]
            return inputs[: len(f)], pt.stack(own) if own else pt.zeros(0)

        def observe(name: str, observed: Floats) -> Tensor:
            return pm.CustomDist(
                name,
                *f,
                *(parameters[slot] for slot in range(count)),
                dist=lambda *inputs: variable(*split(inputs)),
                logp=lambda value, *inputs: log_density(value, *split(inputs)),
                observed=observed,
            )

        return observe, {}


def unnamed_variable(
    family: LikelihoodFamily, pm: ModuleType, f: Sequence[Tensor], parameters: Tensor, per_row: Floats, y: Floats
) -> Tensor:
    """Return the family's observed variable, outside the current model."""
    with pm.Model(model=None):
        distribution, arguments = family.in_pymc(pm, f, parameters, per_row, y)
        return distribution("y", **arguments, observed=y.astype(int) if family.discrete else y)
