"""Are points too close for joint draws to tell apart?"""

from gp_ppl.arrays import Floats
from gp_ppl.posterior.conditional import ConditionalGP


def warn_if_unresolved(gp: ConditionalGP, x: Floats) -> None:
    return
