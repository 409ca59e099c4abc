"""A GP whose terms all have finitely many features, as a weighted sum of them."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from gp_ppl.arrays import Floats
from gp_ppl.formula.predictor import variable_name
from gp_ppl.model.regression import Regression
from gp_ppl.pymc_bridge.plain.hyperparameters import Theta, covariances, vector
from gp_ppl.solvers.additive.features import Block, Features


class WeightedFeatures:
    """Adds `<name>_weights` to the current model. They are standard normal, and θ scales them."""

    def __init__(self, name: str, features: Features, theta: Theta) -> None:
        standard = pm.Normal(f"{name}_weights", 0.0, 1.0, shape=features.size)
        self._blocks = features.blocks
        self._theta = theta
        self._weights = [self._scaled(block, standard[block.span]) for block in self._blocks]

    def _scaled(self, block: Block, standard: TensorVariable) -> TensorVariable:
        """Return the (levels, features) weights of one term."""
        weights = self._theta[block.amplitude] * standard.reshape((block.count, block.width))
        if block.correlation is None:
            return weights
        return weights @ pt.linalg.cholesky(covariances(block.correlation, self._theta)).T

    @property
    def weights(self) -> TensorVariable:
        """All of them, in the order of the features."""
        return pt.concatenate([weights.ravel() for weights in self._weights])

    def at(self, design: Floats, terms: Sequence[int] | None = None) -> TensorVariable:
        """Return the sum of some terms, or of all, at points whose levels the training rows hold."""
        total = pt.zeros(design.shape[1])
        for block, weights in zip(self._blocks, self._weights, strict=True):
            if terms is None or block.term in terms:
                values = block.values(design)
                total += (
                    (weights[block.places(design)] * values.T).sum(axis=1) if block.level_rows else weights[0] @ values
                )
        return total

    def name_coefficients(self, regression: Regression, prefix: str, reserved: Sequence[str]) -> None:
        """Add a Deterministic for each coefficient, under the name that a fit gives it."""
        readout = regression.readout
        at_points = self.at(*readout.query)
        values = at_points[:-1] - readout.is_slope * at_points[-1] + readout.shift
        if len(readout.slots):
            values += pt.dot(np.asarray(readout.loadings), vector(self._theta, readout.slots))
        sampled = regression.mean_term.mean.parameters if regression.mean_term else {}
        for place, label in enumerate(readout.names):
            name = variable_name(prefix + label)
            if name not in sampled:
                is_taken = name in reserved or name in pm.modelcontext(None).named_vars
                pm.Deterministic(f"{name}_coefficient" if is_taken else name, values[place])
