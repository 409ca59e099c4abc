"""`gp.Custom`: any covariance of PyMC's as a kernel."""

import copy
from collections.abc import Callable

from gp_ppl.arrays import Values
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.pymc_bridge import keywords


class Custom(Kernel):
    """A kernel from `pm.gp.cov`, with gradients by PyTensor. It adds to and multiplies with any other.

    It serves the exact and inducing-point methods, and HSGP where PyMC gives its spectral density. It has no
    amplitude but the one that you write. Files hold no code, so `gp.load` asks for the function again.

    Parameters
    ----------
    function : callable
        `function(**values)` returns a `pm.gp.cov` covariance over the columns of X, in your units (dates in days).
    columns : str, int or list, optional
        The columns that the covariance sees, in this order.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives an independent function for each level of these columns.
    **hyperparameters : Prior, float or list
        Each names its posterior variable. A list, or a prior with a list of parameters, gives a vector.

    Examples
    --------
    >>> def cosine(amplitude, period):
    ...     import pymc as pm
    ...
    ...     return amplitude**2 * pm.gp.cov.Cosine(1, ls=period)
    >>> gp.Custom(cosine, amplitude=gp.Prior("HalfNormal", sigma=2), period=11) + gp.Linear()
    custom(amplitude=HalfNormal(sigma=2.0), period=11) + linear
    """

    keyword = "custom"
    takes_function = True
    scales_itself = True

    def __init__(
        self,
        function: Callable[..., Values],
        /,
        *,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
        **hyperparameters: Setting,
    ) -> None:
        super().__init__(columns=columns, name=name, by=by)
        self.function = function
        self.settings = keywords.checked_keywords("Custom", function, hyperparameters)

    def expand(self, context: Context) -> Products:
        from gp_ppl.pymc_bridge.covariance_factor import CovarianceFactor

        names = [context.inputs.names[column] for column in context.columns]
        slots = keywords.register(context.hyperparameters, self.settings, context.prefix, names)
        return {"": (CovarianceFactor(context, self.function, slots),)}

    def __repr__(self) -> str:
        # Here these two are keywords like any other.
        shown = copy.copy(self)
        shown.amplitude = self.settings.get("amplitude")
        shown.variance = self.settings.get("variance")
        return Kernel.__repr__(shown)
