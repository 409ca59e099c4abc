"""An offset for each level."""

from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import SameLevel
from gp_ppl.priors.hyperparameter import Setting


class Categorical(Kernel):
    """amplitude² within a level and 0 between levels. Alone it is a random intercept; times `Linear`, a random slope.

    Parameters
    ----------
    amplitude : float, Prior or None
        The sd among levels. None takes the default prior, and a number fixes it.
    variance : float, Prior or None
        The square of the amplitude, in its place.
    columns : str, int or list, optional
        The column of levels, which may hold numbers. With several, each combination is a level, as for classes
        within schools. It may be left out if X has one column of text or categories.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Further columns of levels, within which its own are nested.

    Examples
    --------
    >>> gp.Matern52() + gp.Categorical(columns="subject")
    matern52 + categorical(columns=subject)
    """

    keyword = "categorical"
    reads_levels = True

    def __init__(
        self,
        amplitude: Setting = None,
        *,
        variance: Setting = None,
        columns: ColumnChoice = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)

    def expand(self, context: Context) -> Products:
        return {"": (SameLevel(tuple(context.columns)),)}
