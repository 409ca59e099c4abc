"""`Model.pymc`, and noticing what the user has added to it."""

import gp_ppl.pymc_bridge  # noqa: F401  (so that saved files know gp.Custom and gp.Likelihood)
from gp_ppl.errors import InputError
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, Seed
from gp_ppl.posterior.draws import Draws


class PyMCView:
    def __init__(self, inference: Inference, fitted: Draws | None) -> None:
        # PyMC takes seconds to import, and little else needs it.
        from gp_ppl.pymc_bridge.builder import pymc_model
        from gp_ppl.pymc_bridge.edits import Snapshot

        self.inference = inference.general
        self.planner = inference.pymc_planner()
        self.solvers, starts = self.planner.pymc_parts(fitted)
        self.fitted = fitted
        self.built = pymc_model(inference.specification, self.solvers, starts)
        self.model = self.built.model
        self.snapshot = Snapshot(self.built.model)

    @property
    def is_edited(self) -> bool:
        return bool(self.snapshot.edits())

    def require_unedited(self, action: str) -> None:
        edits = self.snapshot.edits()
        if names := [*edits.free, *edits.observed, *edits.potentials, *edits.altered]:
            raise InputError(
                f"Model.pymc was edited ({', '.join(names)}), which {action} would ignore. Use Model.sample."
            )

    def sample(self, settings: nuts.Settings, seed: Seed) -> Draws:
        from gp_ppl.api.edited import EditedModel

        edited = EditedModel(self.built, self.snapshot, self.inference, self.planner, self.solvers, self.fitted)
        return edited.sample(settings, seed)
