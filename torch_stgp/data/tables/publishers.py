"""How publishers store their readings, from their own descriptions. This file holds facts only.

Patterns match whole entries, or whole headers as `names.key` writes them.
"""

from math import nan
from typing import NamedTuple


class Stored(NamedTuple):
    """Of one element."""

    units: str = ""
    counts: int = 1  # that make one unit
    missing: float | None = None
    packed: str = ""  # the fields of an entry, with the groups "value" and "quality"
    wraps: int = 0  # where leading digits are dropped, small values lack so much
    special: tuple[tuple[float, str, float], ...] = ()  # codes, what they mean, and their values


class Publisher(NamedTuple):
    name: str
    headers: tuple[str, ...]  # that give its files away, all together
    ids: str = ".*"
    elements: tuple[tuple[str, Stored], ...] = ()
    missing: float | None = None
    flags: str = ""  # the header of an element's flags, with {} for the element's
    failed: str = ""  # the flags of a reading that is not to be used
    others: str = ""  # headers of what is no reading
    whole: bool = True  # whether its whole numbers are always counts, and never units


GHCN_ELEMENTS = (
    (r"tavg|tmax|tmin|tobs|taxn|adpt|awbt|mdtn|mdtx|mnpn|mxpn|s[nx]\d\d", Stored("°C", 10)),
    (r"prcp|evap|mdev|mdpr|thic|wesd|wesf", Stored("mm", 10)),
    (r"snow|snwd|mdsf", Stored("mm")),
    (r"awnd|wsf[125gim]", Stored("m/s", 10)),
    (r"aslp|astp", Stored("hPa", 10)),
)
_GHCN_ID = r"(GHCND:)?[A-Z]{2}[\w-]{9}"
_SIGNED = r"(?P<value>[-+]\d{4}),(?P<quality>\w)"
_CEILING = r"(?P<value>\d{5}),(?P<quality>\w),\w,\w"
_VARIABLE = Stored(special=((990, "a variable wind", nan),))

_SUMMARIES = Publisher(
    "NOAA's daily and monthly summaries",
    headers=(),
    ids=_GHCN_ID,
    elements=GHCN_ELEMENTS,
    missing=-9999,
    flags="{}attributes|attributes",
    # Daily: measurement, quality, source, time. Monthly: days missing, then the first three.
    # The other layouts of monthly and yearly summaries have no quality flag.
    failed=r"[A-Z]? ?,[A-Z], ?\w?(,(\d{3,4})?)?|\d* ?,[A-Za-z]? ?,[A-Z],\w",
    whole=False,  # an order may be in whole °F
)

PUBLISHERS = [
    Publisher(
        "NOAA's Integrated Surface Database",
        headers=("station", "date", "tmp|dew|slp|wnd|vis|cig"),
        ids=r"[A-Z\d]\d{8,10}",
        elements=(
            ("tmp|dew", Stored("°C", 10, 9999, _SIGNED)),
            ("slp", Stored("hPa", 10, 99999, r"(?P<value>\d{5}),(?P<quality>\w)")),
            ("wnd", Stored("m/s", 10, 9999, r"\d{3},\w,\w,(?P<value>\d{4}),(?P<quality>\w)")),
            ("vis", Stored("m", 1, 999999, r"(?P<value>\d{6}),(?P<quality>\w),\w,\w")),
            ("cig", Stored("m", 1, 99999, _CEILING, special=((22000, "no ceiling", nan),))),
        ),
        failed="[2367]",  # suspect or erroneous
        others="source|reporttype|callsign|qualitycontrol",
    ),
    Publisher(
        "NOAA's Global Summary of the Day",
        headers=("station", "date", "frshtt|tempattributes|dewpattributes"),
        elements=(
            ("temp|dewp|max|min", Stored("°F", missing=9999.9)),
            ("slp", Stored("hPa", missing=9999.9)),
            ("stp", Stored("hPa", missing=999.9, wraps=1000)),
            ("wdsp|mxspd|gust", Stored("knots", missing=999.9)),
            ("visib", Stored("miles", missing=999.9)),
            ("prcp", Stored("inches", missing=99.99)),
            ("sndp", Stored("inches", missing=999.9)),
        ),
        missing=9999.9,
        flags="{}attributes",
        failed="[HI]",  # precipitation was seen but not measured, or not reported: both are 0
        others="frshtt",
    ),
    Publisher(
        "NOAA's older daily summaries",
        headers=("qualityflag",),
        ids=_GHCN_ID,
        elements=GHCN_ELEMENTS,
        missing=-9999,
        flags="qualityflag",  # the first after each element
        failed="[A-Z]",
        others="timeofobservation",
        whole=False,
    ),
    _SUMMARIES,
    _SUMMARIES._replace(headers=("(tmax|tmin|tavg|prcp|snow|snwd)attributes",), ids=".*"),
    Publisher(
        "ECA&D",
        headers=("staid|souid", "date", "q[a-z]{2}"),
        elements=(
            ("tg|tn|tx", Stored("°C", 10)),
            ("rr", Stored("mm", 10)),
            ("pp", Stored("hPa", 10)),
            ("ss", Stored("hours", 10)),
            ("fg|fx", Stored("m/s", 10)),
            ("sd", Stored("cm")),
            ("hu", Stored("%")),
            ("qq", Stored("W/m2")),
        ),
        missing=-9999,
        flags="q{}",
        failed="[19]",  # suspect or missing
        others="souid|q(tg|tn|tx|rr|pp|ss|fg|fx|sd|hu|qq|cc|dd)",
    ),
    Publisher(
        "the DWD",
        headers=("stationsid", "messdatum.*"),
        elements=(
            (r"vn|vs\dns", Stored(special=((-1, "an obscured sky", nan),))),
            ("d|dd|dd10", _VARIABLE),
        ),
        missing=-999,
        others=r"qn(\d*|_.*)|qualitaetsniveau|eor|messdatum.*",
    ),
    Publisher(
        "Environment Canada",
        headers=("climateid(entifier)?",),
        flags="{}flag",
        failed="[ACFLM^]",  # accumulated over days, of uncertain amount, missing or incomplete
        others="dataquality",
    ),
    Publisher(
        "the KNMI",
        headers=("stn", "yyyymmdd"),
        elements=(("dd", _VARIABLE), ("rh|rhx|sq", Stored(special=((-1, "a trace", 0),)))),
    ),
]


class FixedList(NamedTuple):
    """A list of stations in which names have spaces and no separator marks the fields."""

    name: str
    start: str
    line: str  # its groups name the columns


_DECIMAL = r"-?\d+\.\d+"
_GHCN = rf"(?P<id>[A-Z]{{2}}[\w-]{{9}})\s+(?P<lat>{_DECIMAL})\s+(?P<lon>{_DECIMAL})\s"
FIXED_LISTS = [
    FixedList("GHCN's list", _GHCN, rf"{_GHCN}\s*(?P<elevation>{_DECIMAL}(?=\s))?"),
    FixedList(
        "the DWD's list",
        r"(?i)stations_id\svon_datum\sbis_datum\sstationshoehe\s",
        r"(?P<id>\d+)\s+(?P<start>\d{8})\s+(?P<end>\d{8})\s+(?P<elevation>-?\d+)\s+"
        rf"(?P<lat>{_DECIMAL})\s+(?P<lon>{_DECIMAL})\s",
    ),
]
