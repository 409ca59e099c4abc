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
from PIL import Image

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.posterior.maps import Plane
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import classes, curves, maps, marks, style, summaries

_DPI = 130
_MAP = (5.0, 4.0)
_MOST_PANELS = 16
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
    drawn, packed = io.BytesIO(), io.BytesIO()
    # A label in a script that the font lacks still shows in the page's text. The filter holds for this module only.
    warnings.filterwarnings("ignore", message="Glyph .* missing", module=re.escape(__name__))
    panels[0].figure.savefig(drawn, format="png", dpi=_DPI, facecolor="white", pil_kwargs={"compress_level": 1})
    Image.open(drawn).convert("RGB").save(packed, "WEBP", quality=88, method=2)
    source = "data:image/webp;base64," + base64.b64encode(packed.getvalue()).decode()
    return Picture(source, caption, size[0] * len(plots) > 6.5)


def of_map(fit: Posterior) -> list[Picture]:
    plane = Plane.of(fit.draws)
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
    with contextlib.suppress(InputError):  # with too few places, data on disk, or noise that is not normal
        if plane.has_distance:
            caption = "Spatial blocks. Fit.model.cross_validate(gp.SpatialBlocks()) scores the filling of such gaps."
            pictures.append(picture(caption, _MAP, partial(maps.folds, fit, None)))
            caption = "The variogram. One map strays from the fitted line by chance, above all at long distances."
            pictures.append(picture(caption, _MAP, partial(maps.variogram, fit)))
    return pictures


def _notable(values: Floats) -> float:
    """A round number near the upper quartile, or for classes, midway."""
    low, high = np.nanmin(values), np.nanmax(values)
    quartile = np.nanquantile(values, 0.75)
    digits = 1 - int(np.floor(np.log10((np.nanstd(values) or 1.0) * 3)))
    return round(float(quartile if low < quartile < high else (low + high) / 2), digits)


def of_function(fit: Posterior) -> list[Picture]:
    if not fit.has_curve:
        columns = fit.data.inputs.names[:_MOST_PANELS]
        size = style.WIDE if len(columns) == 1 else style.SMALL
        caption = "The probability of each class along {}, any other inputs at their medians; 95% bands."
        return [picture(caption.format(name), size, partial(classes.probabilities, fit, name)) for name in columns]
    if (own := curves.of_levels_and_outputs(fit)) is not None:
        return [picture(caption, size, *plots) for caption, size, plots in own]
    data = fit.data
    names = data.inputs.names
    if len(data.inputs.numeric) == 2:
        return of_map(fit)
    if len(names) > 1:
        return [picture("Observed against fitted values.", style.SMALL, partial(curves.predicted, fit))] + [
            picture(
                f"Along {name}, other inputs at their medians; 95% band.",
                style.SMALL,
                partial(curves.partial_effect, fit, name),
            )
            for name in names[:_MOST_PANELS]
        ]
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


def of_components(fit: Posterior, sentences: dict[str, str]) -> list[Picture]:
    names = curves.drawable_components(fit)[:_MOST_PANELS]
    return [
        picture(sentences[name], (4.6, 2.6), partial(curves.component, fit, name)) for name in names if len(names) > 1
    ]


def of_hyperparameters(fit: Posterior) -> list[Picture]:
    def chains(name: str, ax: Any) -> None:
        summaries.trace(fit, name, ax)
        style.label(ax, "", "", "chains")

    names = list(fit.draws.scalars())[:_MOST_PANELS] if fit.draws.run.kind == "nuts" else []
    return [
        picture(name, (2.5, 1.8), partial(summaries.prior_posterior, fit, name), partial(chains, name))
        for name in names
    ]


def of_calibration(fit: Posterior) -> Picture:
    caption = "Calibration: chance alone keeps the line in the grey band. Departures under 0.05 rarely matter."
    return picture(caption, style.SMALL, partial(summaries.calibration, fit))
