"""What a user has done to a PyMC model since we built it."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable


class Edits(NamedTuple):
    """Names of variables."""

    free: list[str]
    observed: list[str]
    potentials: list[str]
    deterministics: list[str]
    steered: list[str]  # of ours, with another transform or initial value
    altered: list[str]  # of ours, removed or with another meaning

    def __bool__(self) -> bool:
        return any(self)

    @property
    def only_derive(self) -> bool:
        """Whether the posterior, and the way to it, are untouched."""
        return not any(self._replace(deterministics=[]))


def _identity(variable: TensorVariable) -> list[object]:
    """Of all that it is computed from, so that changes in place show."""
    return [
        (node, node.owner and node.owner.op, isinstance(node, Constant) and _content(node.data))
        for node in ancestors([variable])
    ]


def _content(data: object) -> int:
    return zlib.crc32(data.tobytes()) if isinstance(data, np.ndarray) else 0


class Snapshot:
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.variables = list(model.named_vars.values())
        self._meanings = [self._meaning(variable) for variable in self.variables]
        self._steering = [self._steers(variable) for variable in self.variables]

    def _meaning(self, variable: TensorVariable) -> list[object]:
        model = self.model
        lists = model.free_RVs, model.observed_RVs, model.deterministics, model.potentials
        data = model.rvs_to_values.get(variable) if variable in model.observed_RVs else None
        return [
            model.named_vars.get(variable.name),
            [variable in listed for listed in lists],
            getattr(model, "rvs_to_total_sizes", {}).get(variable) is None,  # PyMC 6 keeps this in the graph
            _identity(variable),
            data is not None and _identity(data),
        ]

    def _steers(self, variable: TensorVariable) -> tuple[object, object]:
        return self.model.rvs_to_transforms.get(variable), self.model.rvs_to_initial_values.get(variable)

    def _added(self, listed: Iterable[TensorVariable]) -> list[str]:
        # PyMC 5 lists a variable twice once it has drawn from the posterior predictive.
        return [variable.name or "(unnamed)" for variable in dict.fromkeys(listed) if variable not in self.variables]

    def edits(self) -> Edits:
        model = self.model
        steered = [
            variable.name
            for variable, before in zip(self.variables, self._steering, strict=True)
            if any(now is not then for now, then in zip(self._steers(variable), before, strict=True))
        ]
        altered = [v.name for v, then in zip(self.variables, self._meanings, strict=True) if self._meaning(v) != then]
        lists = model.free_RVs, model.observed_RVs, model.potentials, model.deterministics
        free, observed, potentials, deterministics = map(self._added, lists)
        return Edits(free, observed, potentials, deterministics, steered, altered)


def refusals(model: pm.Model, edits: Edits) -> dict[str, str]:
    """Why each of "loo", "evidence" and "prior" would be wrong for the edited model."""
    found: dict[str, str] = {}
    improper = [name for name in edits.free if isinstance(model[name].owner.op, pm.Flat | pm.HalfFlat)]
    if edits.potentials:
        reason = f"The potential {', '.join(edits.potentials)} in Model.pymc reweights the prior by an unknown constant"
        found["evidence"] = f"{reason}, so the evidence is not defined. Compare by LOO, or state it as a gp.Prior."
        found["prior"] = f"{reason}, so the prior cannot be drawn. State it as a gp.Prior."
    elif edits.observed:
        found["evidence"] = (
            f"Model.pymc also observes {', '.join(edits.observed)}, so its evidence would be for other data than y, "
            "and could not be compared with that of any other fit. Compare by LOO, which scores y alone."
        )
    elif improper:
        found["evidence"] = (
            f"The prior of {', '.join(improper)} is improper, so there is no evidence. Give a proper one."
        )
    y = model["y"]
    terms = [*model.potentials, *(model[name] for name in edits.observed)]
    terms += [model.rvs_to_values[model[name]] for name in edits.observed]
    if {y, model.rvs_to_values[y]} & set(ancestors(terms)) or any(_repeats(model, name) for name in edits.observed):
        found["loo"] = (
            "A term that was added to Model.pymc uses y itself, so leaving a row out would not remove its influence, "
            "and LOO would flatter the model. Score held-out rows with Fit.log_density."
        )
    return found


def _repeats(model: pm.Model, name: str) -> bool:
    data, y = (model.rvs_to_values[model[one]] for one in (name, "y"))
    return isinstance(data, Constant) and np.array_equal(data.data, y.data)
