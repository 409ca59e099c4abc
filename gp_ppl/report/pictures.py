"""The plots of a report, as images inside the page."""

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.posterior.maps import Plane
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import classes, curves, maps, marks, style, summaries, terms

_DPI = 130
_PANEL = (4.6, 2.6)
_MAP = (5.0, 4.0)
_MOST_PANELS = 16
_MOST_TERMS = 30
_DETAIL_ROWS = 500


class Picture(NamedTuple):
    source: str
    caption: str
    wide: bool


def picture(caption: str, size: tuple[float, float], *plots: Callable[..., Any]) -> Picture:
    """`plots` side by side, each called with `ax`."""
    panels = style.panels(len(plots), size, len(plots), detached=True)
    for plot, ax in zip(plots, panels, strict=True):
        plot(ax=ax)
    return _packed(caption, panels[0].figure)


def of_panels(captions: list[str], draw: Callable[[list[Any]], Any]) -> list[Picture]:
    """Return a picture for each caption. `draw` fills all their axes at once, and so can give them one scale."""
    axes = [style.panels(1, _PANEL, detached=True)[0] for _ in captions]
    draw(axes)
    return [_packed(caption, ax.figure) for caption, ax in zip(captions, axes, strict=True)]


def _packed(caption: str, figure: Figure) -> Picture:
    drawn = io.BytesIO()
    packed = io.BytesIO()
    # A label in a script that the font lacks still shows in the page's text. The filter holds for this module only.
    warnings.filterwarnings("ignore", message="Glyph .* missing", module=re.escape(__name__))
    figure.savefig(drawn, format="png", dpi=_DPI, facecolor="white", pil_kwargs={"compress_level": 1})
    Image.open(drawn).convert("RGB").save(packed, "WEBP", quality=88, method=2)
    source = "data:image/webp;base64," + base64.b64encode(packed.getvalue()).decode()
    return Picture(source, caption, figure.get_figwidth() > 6.5)


def of_map(fit: Posterior, columns: list[int] | None = None) -> list[Picture]:
    plane = Plane.of(fit.draws, columns)
    if not np.ptp(plane.x, axis=1).all():
        return [picture("Observed against fitted values.", style.SMALL, partial(curves.predicted, fit))]
    threshold = _notable(marks.observed(fit))
    grid = maps.grid_of(fit, plane, threshold)
    captions = {
        "mean": "The fitted surface; dots are the data, on the same colours.",
        "sd": "Its uncertainty, as a standard deviation.",
    }
    if plane.has_distance:
        captions["exceedance"] = (
            f"The probability that the surface exceeds {threshold:g}; dots are red where the data do."
        )
    pictures = [picture(text, _MAP, partial(maps.layer, fit, plane, grid, show)) for show, text in captions.items()]
    if columns:
        return [each._replace(caption=f"{each.caption} Other inputs are at their medians.") for each in pictures[:2]]
    with contextlib.suppress(InputError):  # with too few places, data on disk, or noise that is not normal
        if plane.has_distance:
            caption = "Spatial blocks. Fit.model.cross_validate(gp.SpatialBlocks()) scores the filling of such gaps."
            pictures.append(picture(caption, _MAP, partial(maps.folds, fit, None)))
            caption = "The variogram. One map strays from the fitted line by chance, above all at long distances."
            pictures.append(picture(caption, _MAP, partial(maps.variogram, fit)))
    return pictures


def _notable(values: Floats) -> float:
    """A round number near the upper quartile, or for classes, midway."""
    low = np.nanmin(values)
    high = np.nanmax(values)
    quartile = np.nanquantile(values, 0.75)
    digits = 1 - int(np.floor(np.log10((np.nanstd(values) or 1.0) * 3)))
    return round(float(quartile if low < quartile < high else (low + high) / 2), digits)


def of_function(fit: Posterior) -> list[Picture]:
    if not fit.has_curve:
        columns = fit.data.inputs.names[:_MOST_PANELS]
        size = style.WIDE if len(columns) == 1 else style.SMALL
        caption = "The probability of each class along {}, any other inputs at their medians; 95% bands."
        return [picture(caption.format(name), size, partial(classes.probabilities, fit, name)) for name in columns]
    data = fit.data
    names = data.inputs.names
    places = curves.coordinates(fit)
    if (own := curves.of_levels_and_outputs(fit)) is not None:
        mapped = of_map(fit, places) if places and not data.inputs.outputs else []
        return mapped + [picture(caption, size, *plots) for caption, size, plots in own]
    by_terms = curves.is_shown_by_terms(fit)
    if len(data.inputs.numeric) == 2 and not by_terms:
        return of_map(fit)
    if len(names) > 1:
        pictures = of_map(fit, places) if places else []
        if others := [column for column in range(len(names)) if column not in places and not by_terms][:_MOST_PANELS]:
            captions = [f"Along {names[column]}, other inputs at their medians; 95% band." for column in others]
            pictures += of_panels(captions, partial(curves.partial_effects, fit, others))
        return [*pictures, picture("Observed against fitted values.", style.SMALL, partial(curves.predicted, fit))]
    pictures = [picture("The data and the fit.", style.WIDE, partial(curves.curve, fit))]
    if len(data) > _DETAIL_ROWS:
        between = data.inputs.columns[0].decode(data.x.max() + np.ptp(data.x) * np.array([-0.08, 0.04]))
        with contextlib.suppress(InputError):  # a fit loaded without its data on disk cannot extrapolate
            pictures.append(
                picture(
                    "The end of the data, and a short way beyond.",
                    style.WIDE,
                    partial(curves.curve, fit, between=between),
                )
            )
    for name in fit.observation.likelihood.parameter_links:
        pictures.append(picture(f"How the {name} changes.", style.WIDE, partial(curves.curve, fit, scale=name)))
    return pictures


def of_terms(fit: Posterior, sentences: dict[str, str]) -> list[Picture]:
    """Return a panel for each term of each GP. A lone term gets none, as the plot of the function shows it."""
    pictures = []
    for parameter in [None, *fit.observation.likelihood.parameter_links]:
        views = terms.joined_views(fit, parameter)
        is_lone = len({view.component for view in views}) < 2 and not any(view.component == MEAN for view in views)
        if not views or (is_lone and not curves.is_shown_by_terms(fit)):
            continue
        captions = [
            f"{view.title}, in the {parameter}." if parameter else sentences.get(view.title, f"{view.title}.")
            for view in views[:_MOST_TERMS]
        ]
        if len(views) > _MOST_TERMS:
            captions[-1] += f" gp.plots.components draws the other {len(views) - _MOST_TERMS} too."
        pictures += of_panels(captions, partial(terms.grid, fit, views[:_MOST_TERMS], 0.95))
    return pictures


def of_hyperparameters(fit: Posterior) -> list[Picture]:
    def chains(name: str, ax: Any) -> None:
        summaries.trace(fit, name, ax)
        style.label(ax, "", "", "chains")

    names = list(fit.draws.variables.scalars())[:_MOST_PANELS] if fit.draws.run.kind == "nuts" else []
    return [
        picture(name, (2.5, 1.8), partial(summaries.prior_posterior, fit, name), partial(chains, name))
        for name in names
    ]


def of_calibration(fit: Posterior) -> Picture:
    caption = "Calibration: chance alone keeps the line in the grey band. Departures under 0.05 rarely matter."
    return picture(caption, style.SMALL, partial(summaries.calibration, fit))
