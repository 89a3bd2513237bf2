"""The usual names of columns and variables, as `key` writes them, the likeliest first.

A name only makes a candidate. What the column holds decides.
"""

import re
import unicodedata
from functools import lru_cache
from itertools import product


@lru_cache(maxsize=1 << 14)
def key(name: object) -> str:
    """A header without its case, accents, punctuation and bracketed units."""
    text = re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKD", str(name)))
    return re.sub(r"[\W_]", "", text.lower())


def words_of(name: object) -> list[str]:
    """In lower case and without accents. "QCFlag_day2" has the words qc, flag and day2."""
    text = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", text)
    return re.findall(r"[a-z\d]+", text.lower())


def _spellings(*choices: str) -> list[str]:
    """One word from each of the `choices`, where "-" stands for none."""
    words = product(*(each.split() for each in choices))
    return ["".join(parts).replace("-", "") for parts in words]


_OWNER, _FORM = "- site station stn geo geogr gps decimal dec", "- deg degrees dd wgs84"

DATE = """
    datetime timestamp date datum fecha validtime time dateutc datetimeutc timeutc datelocal
    datetimelocal localdate dategmt utcdate messdatum messdatumbeginn obsdate observationdate
    yyyymmdd yyyymm utc local
    yearmonth period month day year week t step dates times zeit index
""".split()
CLOCK = "time timeofday timelocal timeutc hour uhrzeit".split()
OTHER_CLOCK = "timegmt localtime hr hh hhmm hrmn hours hourlocal hourutc stunde heure hora".split()
MINUTE = "minute minutes min mi mn mm".split()
YEAR = "year yr yyyy yy jahr annee ano anno".split()
MONTH = "month mon mo mm monat mois mes".split()
MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()
DAY = "day dayofmonth dy dd da tag jour dia".split()
DAY_OF_YEAR = "doy dayofyear yday yearday jday julianday".split()
WEEK = "week isoweek kw".split()
VALID_FROM = ["vondatum", *_spellings("- valid date", "from start begin von", "- date")]
VALID_TO = ["bisdatum", *_spellings("- valid date", "to until end stop bis", "- date")]

OWN_STATION = """
    stationid station staid stationcode stationnumber stationno stationsid stn stnid climateid
    climateidentifier siteid site sitecode sensorid sensor locationid gauge gaugeid
""".split()
OTHER_STATION = "id code stationname sitename location place name souid".split()
STATION = OWN_STATION + OTHER_STATION
# Ids in several columns: what joins them, and each part's names with its width.
COMPOSITE = [
    ("-", {"statecode": 2, "countycode": 3, "sitenum sitenumber": 4}),  # the EPA's AirData
    ("", {"usaf": 6, "wban": 5}),  # NOAA's list of hourly stations
]
LONGITUDE = _spellings(_OWNER, "longitude lon long lng longitud laenge lange", _FORM)
LATITUDE = _spellings(_OWNER, "latitude lat latitud breite", _FORM)
X = "x easting east xcoord utmx".split()
Y = "y northing north ycoord utmy".split()
ELEVATION = """
    elevation elev altitude alt elevationm elevm altitudem altm stationelevation stationheight
    siteelevation stationshohe stationshoehe hohe hoehe hght orog orography height
""".split()

ELEMENT = "element parameter parametername variable pollutant quantity datatype".split()
VALUE = "value observed samplemeasurement arithmeticmean".split()
UNITS = "units unit unitsofmeasure".split()
COUNTER = "index row unnamed0".split()
DESCRIPTIVE = """
    elevation elev altitude alt height z country state region unit units flag quality qc notes
    note comment comments remarks source
""".split()

SUMMARY = r"(?i)(grand )?(total|sum|mean|average|avg|min|max|count|median)s?\b.*|#.*"  # of a row

KNOWN = {*DATE, *CLOCK, *YEAR, *MONTH, *DAY, *STATION, *LONGITUDE, *LATITUDE, *X, *Y}
