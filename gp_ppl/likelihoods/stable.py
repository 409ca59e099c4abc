"""Functions of a latent GP that stay finite and quick on the wide grids of a quadrature."""

import numpy as np

from gp_ppl.arrays import Floats

_LARGEST_EXPONENT = 300.0  # e^300 rules a value out as surely as infinity does, and can still be squared


def bounded_exp(f: Floats) -> Floats:
    return np.exp(np.clip(f, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def softplus(f: Floats) -> Floats:
    """log(1 + e^f), several times quicker than `np.logaddexp`."""
    return np.maximum(f, 0.0) + np.log1p(np.exp(-np.minimum(np.abs(f), _LARGEST_EXPONENT)))


def logistic(f: Floats) -> Floats:
    """1 / (1 + e^−f), and never zero."""
    return 1.0 / (1.0 + bounded_exp(-f))
