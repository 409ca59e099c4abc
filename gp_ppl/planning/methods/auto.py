"""Methods by name, and what "auto" chooses among."""

from gp_ppl import limits
from gp_ppl.errors import unknown_name
from gp_ppl.model.regression import Regression
from gp_ppl.planning.methods.base import METHODS, Method
from gp_ppl.planning.methods.exact import Exact
from gp_ppl.planning.methods.hsgp import HSGP
from gp_ppl.planning.methods.sparse import VFE
from gp_ppl.planning.methods.statespace import StateSpace

AUTO = "auto"
# Up to here an exact fit takes a second or two, and another solver would first have to be compiled.
_PLAINLY_EXACT_ROWS = 80
_LATENT_EXACT_ROWS, _LATENT_BASIS_ROWS = 600, 20_000
_STOCHASTIC_ROWS = 100_000


def as_method(method: Method | str) -> Method | None:
    """None stands for "auto"."""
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


def candidates(regression: Regression, latent: bool) -> list[Method]:
    """The methods that can serve. If there are none, only SVGP is left."""
    rows = regression.rows
    if not regression.observations.on_disk and rows <= (100 if latent else _PLAINLY_EXACT_ROWS):
        return [Exact()]
    if latent:
        options = [(Exact(), rows <= _LATENT_EXACT_ROWS), (HSGP(), rows <= _LATENT_BASIS_ROWS)]
    else:
        options = [
            (Exact(), rows <= limits.AUTO_DENSE_ROWS),
            (StateSpace(), True),
            (HSGP(), True),
            (VFE(), rows <= _STOCHASTIC_ROWS),
        ]
    return [method for method, allowed in options if allowed and method.obstacle(regression) is None]
