"""The usual names of columns, as `cells.key` writes them, the likeliest first."""

DATE = [
    "datetime",
    "timestamp",
    "date",
    "datum",
    "fecha",
    "validtime",
    "time",
    "dateutc",
    "datetimeutc",
    "timeutc",
    "datelocal",
    "datetimelocal",
    "obsdate",
    "observationdate",
    "yearmonth",
    "period",
    "month",
    "day",
    "year",
    "week",
    "t",
    "step",
    "dates",
    "times",
    "zeit",
    "index",
]
CLOCK = ["time", "timeofday", "timelocal", "timeutc", "hour", "uhrzeit"]
YEAR, MONTH, DAY = (
    ["year", "yr", "yyyy", "jahr"],
    ["month", "mon", "mo", "mm", "monat"],
    ["day", "dy", "dd", "tag"],
)
STATION = [
    "stationid",
    "station",
    "staid",
    "stationcode",
    "stationnumber",
    "stationno",
    "stationsid",
    "stn",
    "stnid",
    "siteid",
    "site",
    "sitecode",
    "sensorid",
    "sensor",
    "locationid",
    "gauge",
    "gaugeid",
    "id",
    "code",
    "stationname",
    "sitename",
    "location",
    "place",
    "name",
]
LONGITUDE = [
    "longitude",
    "lon",
    "long",
    "lng",
    "longitud",
    "londeg",
    "longitudedeg",
    "decimallongitude",
]
LATITUDE = ["latitude", "lat", "latitud", "latdeg", "latitudedeg", "decimallatitude"]
X, Y = ["x", "easting", "east", "xcoord", "utmx"], ["y", "northing", "north", "ycoord", "utmy"]
ELEMENT = ["element", "parameter", "variable", "pollutant", "quantity", "datatype"]
VALUE = ["value", "observed"]
DESCRIPTIVE = [
    "elevation",
    "elev",
    "altitude",
    "alt",
    "height",
    "z",
    "country",
    "state",
    "region",
    "unit",
    "units",
    "flag",
    "quality",
    "qc",
    "notes",
    "note",
    "comment",
    "comments",
    "remarks",
    "source",
    "index",
    "row",
    "unnamed0",
]

SUMMARY = r"(?i)(grand )?(total|sum|mean|average|avg|min|max|count|median)s?\b.*|#.*"  # of a row

KNOWN = {*DATE, *CLOCK, *YEAR, *MONTH, *DAY, *STATION, *LONGITUDE, *LATITUDE, *X, *Y}
