"""Opening what `Fit.save` and `Comparison.save` wrote."""

from gp_ppl.api.fit import Fit
from gp_ppl.api.model import Model, fit_of
from gp_ppl.outputs import PathLike
from gp_ppl.selection.comparison import Comparison
from gp_ppl.selection.ranking import Terms
from gp_ppl.storage.files import read
from gp_ppl.storage.model_record import Functions


def load(path: PathLike, functions: Functions | None = None) -> Fit | Comparison:
    """A saved fit or comparison. `functions` gives back, by name, any mean or feature function that it used."""
    saved, record = read(path, functions or {})
    fits = [fit_of(Model(draws.specification, method), draws) for draws, method in saved]
    if record is None:
        return fits[0]
    return Comparison._of(dict(zip(record.pop("names"), fits, strict=True)), Terms.restored(record))
