"""Opening what `Fit.save` and `Comparison.save` wrote."""

from gp_ppl.api.fit import Fit
from gp_ppl.api.model import Model, fit_of
from gp_ppl.outputs import PathLike
from gp_ppl.selection.comparison import Comparison, comparison_of
from gp_ppl.selection.ranking import Terms
from gp_ppl.storage.files import read
from gp_ppl.storage.model_record import Functions


def load(path: PathLike, functions: Functions | None = None) -> Fit | Comparison:
    """Open a saved fit or comparison.

    Parameters
    ----------
    path : str or Path
        A file from `Fit.save` or `Comparison.save`.
    functions : dict of callable, optional
        Any function of your own that the model used, by name. Files hold no code.

    Returns
    -------
    Fit or Comparison
        As it was saved.

    Examples
    --------
    >>> nile = gp.example_data("nile")
    >>> gp.build(nile["year"], nile["volume"]).optimize(progress=False).save("nile.nc")
    >>> gp.load("nile.nc").is_point_estimate
    True
    """
    saved, record = read(path, functions or {})
    fits = [fit_of(Model(draws.specification, method), draws) for draws, method in saved]
    if record is None:
        return fits[0]
    names = record.pop("names")
    return comparison_of(dict(zip(names, fits, strict=True)), Terms.restored(record, names))
