"""`Model.pymc`, and sampling what the user has added to it."""

from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, Seed
from gp_ppl.posterior.draws import Draws


class PyMCView:
    def __init__(self, inference: Inference, fitted: Draws | None) -> None:
        from gp_ppl.pymc_bridge.builder import pymc_model  # PyMC takes seconds to import, and little else needs it

        self.model = pymc_model(inference.specification, *inference.pymc_parts(fitted))
        self._names = set(self.model.named_vars)

    @property
    def is_edited(self) -> bool:
        return set(self.model.named_vars) != self._names

    def require_unedited(self, action: str) -> None:
        if self.is_edited:
            raise InputError(f"Variables were added to Model.pymc, which {action} would ignore. Use Model.sample.")

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        raise InputError("Variables were added to Model.pymc, which Model.sample would ignore. Use pm.sample.")
