"""Every plot of the reports. Each takes a `Fit` (`ranking`, a `Comparison`) and `ax`, and returns the figure."""

from gp_ppl.report.curves import component, components, curve, fit, partial_effect, predicted, surface
from gp_ppl.report.summaries import calibration, prior_posterior, ranking, trace

__all__ = [
    "calibration",
    "component",
    "components",
    "curve",
    "fit",
    "partial_effect",
    "predicted",
    "prior_posterior",
    "ranking",
    "surface",
    "trace",
]
