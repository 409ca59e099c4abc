"""The plots of a report, as images inside the page."""

import base64
import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from gp_ppl.errors import InputError
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import curves, style, summaries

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
    panels[0].figure.savefig(drawn, format="png", dpi=_DPI, facecolor="white", pil_kwargs={"compress_level": 1})
    Image.open(drawn).convert("RGB").save(packed, "WEBP", quality=88, method=2)
    source = "data:image/webp;base64," + base64.b64encode(packed.getvalue()).decode()
    return Picture(source, caption, size[0] * len(plots) > 6.5)


def of_function(fit: Posterior) -> list[Picture]:
    data = fit.data
    names = data.inputs.names
    if len(names) == 2:
        return [
            picture(
                "The fitted surface; dots are the data, on the same colours.",
                _MAP,
                partial(curves.surface, fit),
            ),
            picture("Its uncertainty, as a standard deviation.", _MAP, partial(curves.surface, fit, show="sd")),
        ]
    if len(names) > 2:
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
    if len(fit.draws.gps) > 1:
        pictures.append(picture("How the noise changes.", style.WIDE, partial(curves.curve, fit, scale="noise")))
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
