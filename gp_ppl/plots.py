"""Every plot of the reports. Each takes a `Fit` (`ranking`, a `Comparison`) and `ax`, and returns the figure."""

import functools
from collections.abc import Callable

from matplotlib.figure import Figure

from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.report import areas as area_maps
from gp_ppl.report import classes, curves, distributions, groups, maps, slopes, summaries, terms


def _of_a_fit(plot: Callable[..., Figure]) -> Callable[..., Figure]:
    @functools.wraps(plot)
    def for_users(fit: Fit, *arguments: object, **options: object) -> Figure:
        return plot(posterior_of(fit), *arguments, **options)

    return for_users


fit = _of_a_fit(curves.fit)
curve = _of_a_fit(curves.curve)
surface = _of_a_fit(maps.surface)
exceedance = _of_a_fit(maps.exceedance)
areas = _of_a_fit(area_maps.areas)
variogram = _of_a_fit(maps.variogram)
folds = _of_a_fit(maps.folds)
partial_effect = _of_a_fit(curves.partial_effect)
slope = _of_a_fit(slopes.slope)
levels = _of_a_fit(groups.levels)
outputs = _of_a_fit(curves.outputs)
correlations = _of_a_fit(groups.correlations)
predicted = _of_a_fit(curves.predicted)
component = _of_a_fit(terms.component)
components = _of_a_fit(terms.components)
prior_posterior = _of_a_fit(summaries.prior_posterior)
trace = _of_a_fit(summaries.trace)
probabilities = _of_a_fit(classes.probabilities)
calibration = _of_a_fit(summaries.calibration)
centiles = _of_a_fit(distributions.centiles)
survival = _of_a_fit(distributions.survival)
kaplan_meier = _of_a_fit(distributions.kaplan_meier)
ranking = summaries.ranking

__all__ = [
    name for name, value in vars().copy().items() if getattr(value, "__module__", "").startswith("gp_ppl.report")
]
