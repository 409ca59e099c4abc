"""HTML reports, and the cards that notebooks show."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
import pandas as pd

from gp_ppl.outputs import PathLike, writable, write_atomically
from gp_ppl.posterior import answers
from gp_ppl.posterior.description import figure, prior_table, target_name
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.report import curves, marks, pictures, style, summaries
from gp_ppl.report.sections import Section

_PLACES = {"weight": 2, "probability": 2, "evidence_se": 2, "r_hat": 3, "ess_bulk": 0, "ess_tail": 0}
_HEADINGS = {
    "elpd_loo": "elpd (LOO)",
    "se": "±\u00a0se",
    "elpd_diff": "behind by",
    "dse": "±\u00a0se",
    "elpd_cv": "elpd (held out)",
    "cv_se": "±\u00a0se",
    "cv_diff": "behind by",
    "cv_dse": "±\u00a0se",
    "log_likelihood": "max. log likelihood",
    "log_evidence": "log evidence",
    "evidence_se": "±\u00a0se",
    "laplace_evidence": "Laplace log evidence",
    "ok": "checks",
    "lower": "2.5%",
    "upper": "97.5%",
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "rules_m": "m by the rules",
    "rules_c": "c by the rules",
}
_RANKING_ORDER = [
    *("ok", "elpd_cv", "cv_se", "cv_diff", "cv_dse", "log_likelihood"),
    *("elpd_loo", "se", "elpd_diff", "dse", "weight", "log_evidence", "evidence_se", "probability"),
]


class Ranking(NamedTuple):
    table: pd.DataFrame
    fits: Mapping[str, Posterior]
    verdict: list[str]
    cautions: list[str]
    rank_by: str
    screening: pd.DataFrame | None


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader("gp_ppl.report")
    return jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)


def _cell(value: Any, places: int | None, digits: int) -> str:
    if isinstance(value, bool | np.bool_):
        return "passed" if value else "failed"
    if isinstance(value, str):
        return value
    return "–" if pd.isna(value) else figure(value, digits) if places is None else f"{value:,.{places}f}"


def _table(frame: pd.DataFrame, places: int | None = None) -> dict[str, Any]:
    rows = []
    for name, row in zip(frame.index, frame.to_dict("records"), strict=True):
        # Enough digits to show the width of a narrow interval.
        digits = (
            int(np.clip(np.log10(abs(row["mean"]) / row["sd"]) + 2, 3, 9)) if row.get("sd") else 3 + ("estimate" in row)
        )
        cells = [_cell(v, _PLACES.get(k, places), 2 if k == "sd" else digits) for k, v in row.items()]
        rows.append([", ".join(map(str, name)) if isinstance(name, tuple) else str(name), *cells])
    return {
        "headings": [frame.index.name or "", *(_HEADINGS.get(name, name) for name in frame.columns)],
        "rows": rows,
    }


def _ranking(view: Ranking) -> dict[str, Any]:
    shown = view.table[[name for name in _RANKING_ORDER if name in view.table]].dropna(axis=1, how="all")
    return _table(shown, 1)


def _formula(fit: Posterior) -> str | None:
    formulas = fit.specification.statement.formulas
    if formulas is None:
        return None
    return "; ".join([*map(str, formulas.chosen), *([f"kernel: {formulas.kernel}"] if formulas.kernel else [])])


def _overview(fit: Posterior) -> dict[str, Any]:
    specification = fit.draws.specification
    data = fit.data
    return {
        "y": data.y_name,
        "inputs": ", ".join(column.name for column in data.inputs.given),
        "rows": f"{specification.regression().rows:,}",
        "kernel": str(specification.kernel),
        "formula": _formula(fit),
        "likelihood": str(specification.likelihood),
        "mean": "a given function" if callable(specification.statement.mean) else str(specification.statement.mean),
        "in_days": any(column.in_days for column in data.inputs.columns),
        "diagnosis": fit.diagnosis,
        "summary": _table(fit.summary()),
        "approximations": fit.draws.approximations,
    }


def _answers(fit: Posterior) -> list[dict[str, Any]]:
    """Return the tables that open a report, each with how to read it."""
    averaged = (
        f"The prediction of {marks.target(fit)} is averaged over the rows, with a column set to one value in all of "
        "them, and then to another. Where columns interact, this differs from a coefficient."
    )
    notes = {
        answers.COEFFICIENTS: f"Each is the change in {target_name(fit.specification, fit.data.y_name)} for one unit, "
        "or from a factor's first level. The intercept, and a column that interacts, hold where the others are zero.",
        answers.DIFFERENCES: f"{averaged} The probability is that of a difference above zero.",
        answers.RATIOS: f"{averaged} The probability is that of a ratio above one.",
    }
    tables = answers.tables(fit, 0.95)
    return [{"heading": heading, "note": notes[heading], "table": _table(table)} for heading, table in tables.items()]


def _details(fit: Posterior) -> dict[str, Any]:
    run = fit.draws.run
    sentences = fit.describe()
    refusal = run.refusals.get("loo")
    counts_divergences = run.kind == "nuts" and fit.approximation.sampler != "importance"
    basis = fit.approximation.basis.set_index("term").drop(columns="L")
    return _overview(fit) | {
        "sentences": sentences,
        "function": pictures.of_function(fit),
        "answers": _answers(fit),
        "components": pictures.of_terms(fit, sentences),
        "is_shown_by_terms": curves.is_shown_by_terms(fit),
        "hyperparameters": pictures.of_hyperparameters(fit),
        "calibration": None if refusal else pictures.of_calibration(fit),
        "checks": None if refusal else fit.checks,
        "cautions": [refusal] if refusal else [*fit.checks.problems, *fit.loo(None).problems()],
        "basis": _table(basis),
        "priors": _table(prior_table(fit.draws.specification).rename_axis("hyperparameter").to_frame()),
        "run": run,
        "divergences": int(fit.draws.statistics["diverging"].sum()) if counts_divergences else None,
    }


def _section(section: Section) -> dict[str, Any]:
    shown = [pictures.picture(caption, style.WIDE, plot) for caption, plot in section.plots]
    return section._asdict() | {"pictures": shown, "table": None if section.table is None else _table(section.table)}


@contextmanager
def _plain_plots() -> Iterator[None]:
    """A report looks the same whatever style the user has set."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        yield


def _write(path: PathLike, template: str, **values: Any) -> None:
    write_atomically(path, _environment().get_template(template).render(**values).encode())


def write_sections(sections: Sequence[Section], path: PathLike, title: str) -> None:
    writable(path)
    with _plain_plots():
        shown = [_section(section) for section in sections]
    _write(path, "sections.html", sections=shown, title=title)


def write_fit_report(fit: Posterior, path: PathLike, title: str | None, sections: Sequence[Section] = ()) -> None:
    writable(path)
    with _plain_plots():
        details = _details(fit)
        shown = [_section(section) for section in sections]
    _write(path, "fit.html", fit=details, sections=shown, title=title or f"A Gaussian-process model of {details['y']}")


def write_comparison_report(view: Ranking, path: PathLike, title: str | None, sections: Sequence[Section] = ()) -> None:
    writable(path)
    with _plain_plots():
        shown = [_section(section) for section in sections]
        fits = {name: _details(fit) for name, fit in view.fits.items()}
        plot = functools.partial(summaries.ranking_table, view.table, view.rank_by)
        picture = pictures.picture("Further right is worse.", summaries.ranking_size(view.table), plot)
    best = next(
        (name for name in fits if view.table.loc[name, "ok"] and pd.notna(view.table.loc[name, "weight"])), None
    )
    _write(
        path,
        "comparison.html",
        title=title or f"Which Gaussian-process model describes {next(iter(fits.values()))['y']}?",
        view=view,
        sections=shown,
        fits=fits,
        best=best,
        ranking=_ranking(view),
        picture=picture,
        screening=None if view.screening is None else _table(view.screening.head(12), 1),
    )


def fit_card(fit: Posterior) -> str:
    return _environment().get_template("fit_card.html").render(fit=_overview(fit))


def comparison_card(view: Ranking) -> str:
    return _environment().get_template("comparison_card.html").render(view=view, ranking=_ranking(view))
