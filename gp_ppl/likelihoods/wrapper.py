"""What the families that are made from another share."""

from collections.abc import Mapping

from gp_ppl.arrays import Floats, Ints
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LikelihoodFamily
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
