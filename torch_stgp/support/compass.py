"""A velocity in words."""

import math
from collections.abc import Sequence

from torch_stgp.support.figures import figure

_POINTS = (
    "north north-northeast northeast east-northeast east east-southeast southeast south-southeast "
    "south south-southwest southwest west-southwest west west-northwest northwest north-northwest"
).split()
KM_PER_DEGREE = 111.195


def heading(
    velocity: Sequence[float], length: str, time: str, latitude: float | None = None
) -> str:
    """Such as "toward the east (90°), at 12 km per hour (+12 in x, +0 in y)".

    The `velocity` is in units of `length`, or if a `latitude` is given in degrees of longitude and
    of latitude. Planar coordinates are taken to rise to the east and to the north.
    """
    east, north = velocity
    x, y = (f"{'-' if each < 0 else '+'}{figure(abs(each), 3)}" for each in velocity)
    parts, grid = f"{x} in x, {y} in y", ", if y points north"
    if latitude is not None:
        east, north = (
            KM_PER_DEGREE * math.cos(math.radians(latitude)) * east,
            KM_PER_DEGREE * north,
        )
        length, parts, grid = "km", f"{x}° of longitude, {y}° of latitude", ""
    bearing = math.degrees(math.atan2(east, north))
    point, speed = _POINTS[round(bearing / 22.5) % 16], figure(math.hypot(east, north), 3)
    direction = f"toward the {point} ({round(bearing) % 360}°{grid})"
    return f"{direction}, at {speed} {length} per {time} ({parts})"
