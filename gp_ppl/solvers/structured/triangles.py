"""Solving with Cholesky factors through their inverses, which NumPy can multiply a whole stack at a time."""

from typing import NamedTuple

import numpy as np

from gp_ppl.arrays import Floats, Ints

_ILL_CONDITIONED = 300.0  # the ratio of the largest entry on the diagonal to the smallest


class Triangles(NamedTuple):
    """One lower triangle L or a stack of them, with the inverses."""

    inverse: Floats
    lower: Floats | None  # kept only where the inverses alone lose too many digits

    @classmethod
    def of(cls, lower: Floats, inverse: Floats) -> "Triangles":
        diagonals = np.diagonal(lower, axis1=-2, axis2=-1)
        return cls(inverse, lower if np.any(diagonals.max(-1) > _ILL_CONDITIONED * diagonals.min(-1)) else None)

    def only(self, which: Ints | int) -> "Triangles":
        return Triangles(self.inverse[which], None if self.lower is None else self.lower[which])

    def solve(self, columns: Floats, transposed: bool = False) -> Floats:
        """L⁻¹, or L⁻ᵀ, times them. If need be, it solves again for the residual."""
        inverse = self.inverse.swapaxes(-1, -2) if transposed else self.inverse
        solved = inverse @ columns
        if self.lower is not None:
            solved += inverse @ (columns - (self.lower.swapaxes(-1, -2) if transposed else self.lower) @ solved)
        return solved
