"""Candidate periods for unevenly spaced data."""

import numpy as np
from scipy import fft, ndimage, signal

from gp_ppl.arrays import Floats

_OVERSAMPLING = 8
_MOST_CELLS = 2**18


def candidate_periods(x: Floats, y: Floats, count: int) -> list[float]:
    """Return the periods of the peaks that stand highest above their surroundings, or hold the most power."""
    distinct = np.unique(x)
    if len(distinct) < 6:
        return []
    span = float(np.ptp(distinct))
    gap = float(np.median(np.diff(distinct)))
    position = (x - distinct[0]) / span
    residual = y - np.polynomial.Legendre.fit(position, y, min(3, len(distinct) // 6))(position)
    # The taper keeps what is left of a trend from leaking over the peaks.
    residual *= np.sin(np.pi * np.minimum(np.minimum(position, 1 - position) * 5, 0.5)) ** 2
    cells = int(min(8 * span / gap, _MOST_CELLS))
    grid = np.bincount(np.round(position * cells).astype(np.int64), residual)
    length = fft.next_fast_len(_OVERSAMPLING * cells, real=True)
    power = np.abs(fft.rfft(grid, length)) ** 2
    cycles = np.arange(len(power)) * cells / length  # over the whole span
    usable = cycles <= min(span / gap / 2, cells / 8)
    power = power[usable]
    cycles = cycles[usable]

    coarse = slice(None, None, _OVERSAMPLING)
    background = np.interp(cycles, cycles[coarse], ndimage.median_filter(power[coarse], 21, mode="mirror"))
    peaks = signal.find_peaks(power, distance=2 * _OVERSAMPLING)[0]
    peaks = peaks[cycles[peaks] >= 1.5]
    contrast = power[peaks] / np.maximum(background[peaks], 1e-300)
    # A harmonic stands as clear as its fundamental but holds less power; leftover trend is the reverse.
    clear = contrast > np.log2(len(peaks) + 1) + 7
    by_power = peaks[np.lexsort((-power[peaks], ~clear))]
    chosen = list(dict.fromkeys([*by_power[: max(count - 1, 1)], *peaks[np.argsort(-power[peaks])][:count]]))
    return [span / _summit(cycles, power, peak) for peak in chosen[:count]]


def _summit(cycles: Floats, power: Floats, peak: int) -> float:
    left, centre, right = power[peak - 1 : peak + 2]
    return float(cycles[peak] + 0.5 * cycles[1] * (left - right) / min(left - 2 * centre + right, -1e-300))
