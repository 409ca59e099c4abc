"""Longitude and latitude as points in space. Distances along chords keep every stationary kernel valid on a sphere."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.priors.defaults import InputScale

EARTH_RADIUS = 6371.0088  # km, the mean radius
_SLACK = 1e-3  # degrees: a pole's neighbourhood may be differenced


def in_space(longitude: Floats, latitude: Floats) -> Floats:
    """(3, points) in km, from degrees."""
    east = np.radians(longitude)
    north = np.radians(latitude)
    return EARTH_RADIUS * np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def checked_in_space(columns: list[int], names: list[str], x: Floats) -> Floats:
    """For the two `columns` of x."""
    longitude, latitude = x[columns]
    if np.any(beyond := np.abs(latitude) > 90 + _SLACK):
        raise InputError(
            f"Column {names[1]!r} is read as latitude, but holds {latitude[beyond][0]:g}, beyond ±90. Are the columns "
            f"swapped? sphere=true takes degrees of longitude, then latitude: columns=[{names[1]}, {names[0]}]."
        )
    if np.any(beyond := np.abs(longitude) > 360 + _SLACK):
        raise InputError(
            f"Column {names[0]!r} is read as longitude, but holds {longitude[beyond][0]:g}. Give degrees, from −180 "
            "or from 0. For projected coordinates use isotropic=true in place of sphere=true."
        )
    return in_space(longitude, latitude)


def scale_of(name: str, points: Floats) -> InputScale:
    """What places can resolve, whichever way the globe is turned."""
    end = points[:, [np.argmax(np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=0))]]
    # Rounding to a millimetre makes −180 and 180 one place.
    return InputScale.of(name, np.linalg.norm(points - end, axis=0).round(6))


def unwrapped(longitude: Floats) -> Floats:
    """Longitudes that a map can show in one piece: as they are, unless they straddle the end of their range."""
    options = [longitude, longitude % 360, (longitude + 180) % 360 - 180]
    narrowest = min(options, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 0.75 * np.ptp(longitude) else longitude
