"""What a quantity can be at all, as far as its names and its units tell."""

import re
from math import inf
from typing import NamedTuple

from torch_stgp.data.names import words_of


class Possible(NamedTuple):
    what: str
    low: float
    high: float
    words: str = ""  # of which its names hold one
    units: str = ".*"


_POSSIBLE = [
    Possible("a temperature in K", 1, inf, units="k|kelvins?|deg(rees?)?[ _]?k"),
    Possible("a temperature in °C", -273.15, inf, units="(°|deg(rees?)?[ _]?)c(elsius)?|celsius"),
    Possible("a temperature in °F", -459.67, inf, units="(°|deg(rees?)?[ _]?)f(ahrenheit)?"),
    Possible("a direction", -180, 360, "direction|wdir", "(deg(rees?)?.*|°)?"),
    Possible("a vegetation index", -1, 1, "ndvi|evi2?|vegetation index"),
    Possible("a reflectance", -0.2, 1.6, "reflectance|refl|albedo", "1|reflectance|none|"),
    Possible("a share in %", 0, 110, "humidity|rh|cover|fraction|concentration", "%|percent"),
    Possible("an amount of precipitation", 0, inf, "precip(itation)?|prcp|rain(fall)?|snowfall"),
    Possible("a speed", 0, inf, "speed"),
    Possible("a pressure", 1, inf, "pressure", "h?pa|kpa|mb|mbar|millibars?"),
]
# Such a quantity has the name and the units of another, but not its limits.
_DERIVED = (
    r"anom\w*|diff\w*|change|tendency|trend|bias|error|uncertainty|deviation|sd|std|log|index"
)


def possible_for(description: str, units: str) -> Possible | None:
    """`description` holds all names of a quantity."""
    words = " ".join(words_of(description))
    if re.search(rf"\b({_DERIVED})\b", re.sub("vegetation index|normalized difference", "", words)):
        return None
    for each in _POSSIBLE:
        if re.fullmatch(each.units, units.lower()) and re.search(rf"\b({each.words})\b", words):
            return each
    return None
