"""Methods by name, and what "auto" chooses among."""

import pkgutil
from importlib import import_module

from gp_ppl import limits
from gp_ppl.errors import unknown_name
from gp_ppl.model.regression import Regression
from gp_ppl.planning import methods
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.base import METHODS, Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.solvers.dense import UNCOMPILED_ROWS

for _module in pkgutil.iter_modules(methods.__path__):
    import_module(f"{methods.__name__}.{_module.name}")

AUTO = "auto"


def as_method(method: Method | str) -> Method | None:
    """Return the method of that name, or None for "auto"."""
    if isinstance(method, Method):
        return method
    name = method.lower() if isinstance(method, str) else None
    if name == AUTO:
        return None
    chosen = METHODS.get("sor" if name == "dic" else str(name))
    if chosen is None:
        raise unknown_name("method", method, [AUTO, *METHODS])
    made: Method = chosen()
    return made


def candidates(regression: Regression) -> list[Method]:
    """Return the methods that can serve, the exact ones first. If there are none, only SVGP is left."""
    options = sorted((method() for method in METHODS.values()), key=lambda m: (not m.is_exact, m.keyword))
    if regression.observations.on_disk:
        options = [method for method in options if method.sums_rows]
    elif regression.rows <= UNCOMPILED_ROWS:
        # An exact fit then takes a second or two, and any other solver would first have to be compiled.
        return [Exact()]
    else:
        options = [method for method in options if not _exact_is_better(regression, method)]
    serving = [method for method in options if method.suits(regression) and method.obstacle(regression) is None]
    # Terms with finitely many features are their own basis, so there is nothing to gain from approximating them.
    has_features = any(isinstance(method, Additive) for method in serving)
    return [method for method in serving if method.is_exact] if has_features else serving


def _exact_is_better(regression: Regression, method: Method) -> bool:
    """Return whether the exact GP is affordable, and has a quick form or levels that `method` cannot tell apart."""
    if not method.yields_to_exact or regression.rows > limits.AUTO_DENSE_ROWS:
        return False
    columns = regression.inputs.columns
    has_levels = any(columns[column].levels for factor in regression.covariance.factors for column in factor.columns)
    dense = Exact()
    return (has_levels and not method.follows_levels) or dense.quickest_form(regression) is not dense
