"""The default kernel's smoothness on a large map.

Measured surfaces are often rougher than Matérn 5/2, and thousands of rows show that plainly. A kernel that is too
smooth then takes the roughness for noise: it predicts worse, and needs several times as many neighbours.
"""

from collections.abc import Callable

from gp_ppl import limits
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.families.matern import Matern12, Matern32
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.vecchia import Vecchia, rough_summit
from gp_ppl.refusals import Feature

_DECISIVE = 10.0  # nats, by which a rougher kernel has to beat the one before it


def with_suitable_smoothness(specify: Callable[[Kernel | None], Specification], method: Method | None) -> Specification:
    """Return the model with the Matérn that suits. `specify` takes a kernel, or None for the default."""
    default = specify(None)
    regression = default.regression()
    inputs = regression.inputs
    vecchia = method or Vecchia()
    is_map = 2 <= len(inputs.numeric) == len(inputs.columns) <= limits.HSGP_INPUTS
    if not (is_map and default.conjugate and isinstance(vecchia, Vecchia)):
        return default
    if not default.data.allows(Feature.IN_MEMORY_METHOD):
        return default
    # With fewer rows the exact GP serves Matérn 5/2, so the default stays what it is everywhere else.
    if regression.rows <= limits.AUTO_DENSE_ROWS or not vecchia.suits(regression) or vecchia.obstacle(regression):
        return default
    options = [default, specify(Matern32()), specify(Matern12())]
    heights = parallel_map(lambda option: rough_summit(option.regression()).value, options)
    return options[max(range(len(options)), key=lambda i: heights[i] - i * _DECISIVE)]
