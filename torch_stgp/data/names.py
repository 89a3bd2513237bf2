"""The usual names of columns, as `cells.key` writes them, the likeliest first."""

DATE = """
    datetime timestamp date datum fecha validtime time dateutc datetimeutc timeutc datelocal
    datetimelocal obsdate observationdate yearmonth period month day year week t step dates
    times zeit index
""".split()
CLOCK = "time timeofday timelocal timeutc hour uhrzeit".split()
YEAR = "year yr yyyy jahr".split()
MONTH = "month mon mo mm monat".split()
DAY = "day dy dd tag".split()
STATION = """
    stationid station staid stationcode stationnumber stationno stationsid stn stnid siteid site
    sitecode sensorid sensor locationid gauge gaugeid id code stationname sitename location
    place name
""".split()
LONGITUDE = "longitude lon long lng longitud londeg longitudedeg decimallongitude".split()
LATITUDE = "latitude lat latitud latdeg latitudedeg decimallatitude".split()
X = "x easting east xcoord utmx".split()
Y = "y northing north ycoord utmy".split()
ELEVATION = """
    elevation elev altitude alt elevationm elevm altitudem altm stationelevation stationheight
    stationshohe stationshoehe hohe hoehe hght orog orography height
""".split()
ELEMENT = "element parameter variable pollutant quantity datatype".split()
VALUE = "value observed".split()
DESCRIPTIVE = """
    elevation elev altitude alt height z country state region unit units flag quality qc notes
    note comment comments remarks source index row unnamed0
""".split()

SUMMARY = r"(?i)(grand )?(total|sum|mean|average|avg|min|max|count|median)s?\b.*|#.*"  # of a row

KNOWN = {*DATE, *CLOCK, *YEAR, *MONTH, *DAY, *STATION, *LONGITUDE, *LATITUDE, *X, *Y}
