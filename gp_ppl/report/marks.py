"""What plots of the fitted function are made of: bands, the data, and the name of what is shown."""

import numpy as np
from matplotlib.axes import Axes

from gp_ppl.arrays import Floats, Ints, Mask, random_rows
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import style
from gp_ppl.report.style import BLUE, INK

_FEW = 500  # points, which are then drawn large


def chosen_output(fit: Posterior, output: str | None) -> Mask:
    """The rows of an output: by default the first, or the only one."""
    outputs = fit.data.inputs.outputs
    if output is not None and not outputs:
        raise InputError("This model has one output. Drop output=.")
    if output is not None and output not in outputs:
        raise unknown_name("output", output, outputs)
    return fit.data.output_rows[0 if output is None else outputs.index(output)]


def y_name(fit: Posterior, output: str | None = None) -> str:
    return output or (*fit.data.inputs.outputs, fit.data.y_name)[0]


def target(fit: Posterior, output: str | None = None) -> str:
    data = fit.data
    likelihood = fit.specification.likelihood
    if len(data.classes) == 2 and likelihood.link == "logit":
        return f"P({data.y_name} = {data.classes[1]})"
    per = {"exposure": " per unit of exposure", "trials": " per trial", "offset": " without its offset"}
    return y_name(fit, output) + "".join(per.get(name, "") for name in data.extras)


def observed(fit: Posterior) -> Floats:
    """y on the scale of the response."""
    return fit.specification.likelihood.observed(fit.data.y, fit.observation.per_row)


def band(ax: Axes, x: Floats, summary: Floats, name: str, line: str | None = None) -> None:
    ax.fill_between(x, summary[:, 2], summary[:, 3], color=BLUE, alpha=0.35 if line else 0.14, lw=0, label=name)
    if line:
        ax.plot(x, summary[:, 0], color=BLUE, lw=1.3, label=line, zorder=3)


def rug(fit: Posterior, ax: Axes, position: int, ends: Floats) -> None:
    """Mark where the data lie along one input, between two ends."""
    values = fit.data.x[position]
    values = values[(values >= ends[0]) & (values <= ends[1])]
    places = style.positions(fit.data.inputs.columns[position], values[random_rows(len(values), 300)], ax.xaxis)
    ax.plot(places, np.full(len(places), 0.02), "|", color=INK, alpha=0.25, transform=ax.get_xaxis_transform())


def centre_name(fit: Posterior, scale: str = "response") -> str:
    return "median" if fit.is_skewed(scale) else "mean"


def data_points(fit: Posterior, ax: Axes, position: int, among: Ints) -> None:
    """Against one input. A value that is only a bound points to where the true one lies."""
    data = fit.data
    rows = among[random_rows(len(among), style.MOST_POINTS)]
    x = style.positions(data.inputs.columns[position], data.x[position, rows], ax.xaxis)
    y = observed(fit)[rows]
    few = len(rows) <= _FEW
    sides = data.extras.get("censored", np.zeros(len(data)))[rows]
    if "y_error" in data.extras and few:
        ax.errorbar(x, y, data.extras["y_error"][rows], fmt="none", color=INK, alpha=0.4, lw=0.7)
    name = (
        "data"
        if len(rows) == len(among) and len(data) == fit.specification.regression().rows
        else f"data ({len(rows):,} of them)"
    )
    for side, marker, label in (
        (0, "o", name),
        (-1, "v", "below limit"),
        (1, "^", "above limit"),
        (2, "d", "range"),
    ):
        if (own := sides == side).any():
            size = (9 if few else 2) * (2 if side else 1)
            ax.scatter(x[own], y[own], size, INK, marker=marker, alpha=0.7 if few else 0.4, lw=0, label=label, zorder=2)
