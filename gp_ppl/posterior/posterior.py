"""A fit as the library sees it: its draws, with everything that follows from them computed once."""

from functools import cached_property

import pandas as pd
import xarray as xr

from gp_ppl import compat
from gp_ppl.errors import InputError, warn
from gp_ppl.posterior import checks, description, diagnostics, evidence, loo
from gp_ppl.posterior.classes import binary_fits
from gp_ppl.posterior.coefficients import coefficient_table
from gp_ppl.posterior.draws import Draws, Evidence
from gp_ppl.posterior.export import inference_data
from gp_ppl.posterior.prediction import Predictor


class Posterior(Predictor):
    def __init__(self, draws: Draws) -> None:
        super().__init__(draws)
        self.approximation = draws.approximations[0]
        self._loos: dict[int | None, loo.LeaveOneOut] = {}

    @cached_property
    def idata(self) -> compat.InferenceData:
        for doubt in diagnostics.carrying_doubts(self.draws):
            warn(doubt)
        return inference_data(self.draws)

    def add_group(self, name: str, group: xr.Dataset) -> None:
        """Add a group to `idata`, and to what is saved."""
        self.draws.groups[name] = group
        compat.set_group(self.idata, name, group)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        return diagnostics.summary_table(self.draws, prob)

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        return coefficient_table(self.draws.variables.coefficients, prob)

    def describe(self) -> dict[str, str]:
        parts = {f"{label}: ": part for label, part in binary_fits(self.draws).items()} or {"": self.draws}
        return {
            label + name: text for label, part in parts.items() for name, text in description.describe(part).items()
        }

    @cached_property
    def diagnosis(self) -> diagnostics.Diagnosis:
        return diagnostics.diagnose(self.draws)

    @cached_property
    def checks(self) -> checks.Checks:
        return checks.check(self.draws, self.loo(None))

    def require_valid(self, score: str) -> None:
        if reason := self.draws.run.refusals.get(score):
            raise InputError(reason)

    def loo(self, draws: int | None = None) -> loo.LeaveOneOut:
        self.require_valid("loo")
        if draws not in self._loos:
            self._loos[draws] = loo.leave_one_out(self.draws, draws)
        return self._loos[draws]

    @cached_property
    def evidence(self) -> Evidence:
        self.require_valid("evidence")
        estimate = evidence.log_evidence(self.draws)
        failed = ["The log evidence rests on a fit that failed its checks: see diagnose()."]
        doubt = self.diagnosis.problems_for("evidence")
        doubt = failed if doubt and not self.diagnosis.ok else doubt
        return estimate._replace(problems=(*estimate.problems, *doubt))
