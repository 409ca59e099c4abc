"""A fitted model."""

from typing import TYPE_CHECKING

import pandas as pd

from gp_ppl import compat, outputs
from gp_ppl.api.distributions import Distributions
from gp_ppl.api.effects import Effects
from gp_ppl.api.maps import Maps
from gp_ppl.api.predictions import Predictions
from gp_ppl.api.predictive_checks import PredictiveChecks
from gp_ppl.errors import probability, warn, whole_number
from gp_ppl.inputs.labels import Label
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.checks import Checks
from gp_ppl.posterior.diagnostics import Diagnosis
from gp_ppl.posterior.draws import Draws, Evidence
from gp_ppl.posterior.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gp_ppl.api.model import Model


class Fit(Predictions, Effects, Maps, Distributions, PredictiveChecks):
    """A fitted model: draws of its hyperparameters, predictions, scores, plots and a report.

    `gp.fit`, `Model.sample`, `Model.optimize` and `gp.load` make it.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    def __init__(self, model: "Model", draws: Draws, method: Method | None) -> None:
        self.model = model
        self._posterior = Posterior(draws)
        self._method = method

    def __repr__(self) -> str:
        free = self._posterior.draws.variables.quantities()
        table = self.summary().to_string(float_format="{:.4g}".format) if free else "Nothing is free."
        draws = self._posterior.draws
        has_slopes = any(regression.readout.is_slope.any() for regression in draws.specification.regressions)
        if has_slopes and not draws.variables.stated_coefficients:
            table = f"{self.coefficients().to_string(float_format='{:.4g}'.format)}\n{table}"
        return f"{self.model}\n{table}\nMethod: {self.approximation.method}. {self.diagnose()}"

    def _repr_html_(self) -> str:
        from gp_ppl.report.pages import fit_card

        return fit_card(self._posterior)

    @property
    def idata(self) -> compat.InferenceData:
        """The draws as the installed ArviZ takes them."""
        return self._posterior.idata

    @property
    def approximation(self) -> Approximation:
        """The method and the shortcuts that were used, why, and their measured errors."""
        return self._posterior.approximation

    @property
    def classes(self) -> tuple[Label, ...]:
        """The labels of y in order, if it names classes. Of two, the later is the success."""
        return self._posterior.data.classes

    @property
    def is_point_estimate(self) -> bool:
        """Whether the hyperparameters were optimised, so that intervals ignore their uncertainty."""
        return self._posterior.draws.run.is_point_estimate

    @property
    def incomplete(self) -> bool:
        """Whether sampling was interrupted."""
        return self._posterior.draws.run.incomplete

    @property
    def seed(self) -> int:
        """Repeats this fit, also where no seed was given."""
        return self._posterior.draws.run.seed

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `Model.optimize` found, best first."""
        return pd.DataFrame(self._posterior.draws.run.optima)

    @property
    def formula(self) -> str | list[str] | None:
        """The formula with the terms and knots that the data chose, ready to edit. A fit of X and y has none."""
        return self.model.formula

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the fixed effects: those of a formula, of an estimated mean, and of linear terms.

        They are on the scale of the GP, before any link and after any transform. The intercept is at zero in every
        number, and at the first level of every factor.

        Parameters
        ----------
        prob : float
            The probability of the central interval.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper`, by names such as `Intercept`, `year` and `trt[progabide]`.

        Examples
        --------
        >>> fit = gp.fit("volume ~ year", gp.example_data("nile"), seed=1, progress=False)
        >>> list(fit.coefficients().index)
        ['Intercept', 'year']
        """
        return self._posterior.coefficients(probability("prob", prob))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the hyperparameters, after any fixed effects of a formula, in the units of your data.

        Parameters
        ----------
        prob : float
            The probability of the central interval.

        Returns
        -------
        DataFrame
            For each, its mean, sd, interval, median, R-hat and ESS; or for a point estimate, its `estimate`.
        """
        return self._posterior.summary(probability("prob", prob))

    def describe(self) -> dict[str, str]:
        """Say in words what each term found, and which inputs matter.

        Returns
        -------
        dict of str
            A sentence or two, by the name of each term.
        """
        return self._posterior.describe()

    def diagnose(self) -> Diagnosis:
        """Say whether the computation can be trusted. `check` asks whether the model suits the data.

        Returns
        -------
        Diagnosis
            With `ok`, `problems` (each with its remedy) and `notes`.
        """
        return self._posterior.diagnosis

    def check(self) -> Checks:
        """Test calibration, residual correlation and the weight of the priors. Each failure raises a `FitWarning`.

        Returns
        -------
        Checks
            With `ok`, `problems`, `pit`, `coverage`, `autocorrelation` and `sensitivity`.
        """
        for problem in self._posterior.checks.problems:
            warn(problem)
        return self._posterior.checks

    def loo(self, draws: int | None = None) -> compat.ELPDData:
        """Estimate how well each observation is predicted from the others. Doubtful terms raise a `FitWarning`.

        Terms whose importance weights fail are computed again by moment matching. Beyond 200,000 rows
        a random sample of them stands for all, and `subsampling_se` is the error of that.

        Parameters
        ----------
        draws : int, optional
            How many posterior draws to reweight.

        Returns
        -------
        ELPDData
            ArviZ's result, for `az.compare`.

        References
        ----------
        Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out cross-validation
        and WAIC.
        """
        result = self._posterior.loo(None if draws is None else whole_number("draws", draws, 1))
        for problem in result.problems():
            warn(problem)
        if caveat := self._posterior.specification.selection_caveat:
            warn(caveat)
        return result.elpd_data()

    def log_evidence(self) -> Evidence:
        """Estimate log p(y | model), with the hyperparameters integrated out.

        Returns
        -------
        Evidence
            With its `value`, its Monte Carlo error `se`, and `is_bound` if it is only a lower bound.
        """
        for problem in self._posterior.evidence.problems:
            warn(problem)
        return self._posterior.evidence

    def plot(self, ax: "Axes | None" = None, **options: object) -> "Figure":
        """Plot the data with the fit and its bands. `gp.plots` has more.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        **options
            For the function of `gp.plots` that suits the inputs.

        Returns
        -------
        Figure
            Matplotlib's.
        """
        from gp_ppl.report.curves import fit as plot_fit

        return plot_fit(self._posterior, ax=ax, **options)

    def report(self, path: outputs.PathLike, title: str | None = None) -> None:
        """Write one HTML file that needs no network.

        Parameters
        ----------
        path : str or Path
            The file.
        title : str, optional
            Its heading.
        """
        from gp_ppl.report.pages import write_fit_report

        write_fit_report(self._posterior, path, title)

    def to_csv(self, path: outputs.PathLike) -> None:
        """Write `summary()` as CSV.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        outputs.write_csv(self.summary(), path)

    def to_json(self, path: outputs.PathLike) -> None:
        """Write `summary()` as JSON.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        outputs.write_json(self.summary(), path)

    def save(self, path: outputs.PathLike) -> None:
        """Write one netCDF file, for `gp.load` or ArviZ.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        from gp_ppl.storage.files import save_fit

        save_fit(self._posterior.draws, self._method, path)


def posterior_of(fit: Fit) -> Posterior:
    """Return a fit's posterior, for the packages that build on this one."""
    return fit._posterior  # noqa: SLF001
