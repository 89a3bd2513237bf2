"""Made-up values in the layouts of agencies' exports."""

AIRDATA = (
    '"State Code","County Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum",'
    '"Parameter Name","Date Local","Time Local","Date GMT","Time GMT","Sample Measurement",'
    '"Units of Measure","MDL"\n'
) + "".join(
    f'"06","037","{site:04}","44201",1,{lat},-118.5,"WGS84","Ozone","2021-05-01","{15 + h}:00",'
    f'"2021-05-0{1 + (h > 0)}","{(23 + h) % 24:02}:00",0.0{h + site},"Parts per million",0.005\n'
    for site, lat in [(2, 34.25), (5, 34.75)]
    for h in range(3)
)
ISD = "STATION,DATE,SOURCE,LATITUDE,LONGITUDE,REPORT_TYPE,WND,TMP\n" + "".join(
    f'"06447099999","2021-05-01T0{h}:00:00","4","50.75","4.25","FM-12","200,1,N,00{h}5,1","{t}"\n'
    for h, t in enumerate(["+0072,1", "+9999,9", "-0013,5", "+0450,3", "+0021,1"])
)
GSOD = "STATION,DATE,LATITUDE,LONGITUDE,TEMP,TEMP_ATTRIBUTES,STP,PRCP,PRCP_ATTRIBUTES\n" + "".join(
    f'"06447099999","2021-05-0{d}","50.75","4.25",{rest}\n'
    for d, rest in [
        (1, '"  42.1","24","007.5"," 0.25","G"'),
        (2, '"9999.9"," 0","999.9"," 0.00","I"'),
        (3, '"  44.0","24","995.5","99.99"," "'),
    ]
)
MONTHLY = """\
STATION,DATE,LATITUDE,LONGITUDE,TAVG,TAVG_ATTRIBUTES,SNOW,SNOW_ATTRIBUTES,EMXT,EMXT_ATTRIBUTES
XXW00000002,2021-01,45.5,-93.5,-4.5,",W",210,",,,W",6.1,",W,31,"
XXW00000002,2021-02,45.5,-93.5,-2.5,"1,W",0,",T,,W",7.2,",W,04,+"
XXW00000002,2021-03,45.5,-93.5,3.5,",W",90,"2,,I,W",15.5,",W,12,"
"""
OLDER = """STATION,DATE,LATITUDE,LONGITUDE,PRCP,Quality Flag,TMAX,Measurement Flag,Quality Flag
GHCND:XXW00000002,20100101,45.5,-93.5,0,G,211, ,
GHCND:XXW00000002,20100102,45.5,-93.5,8, ,555, ,I
"""
ARCHIVE = """"STATION","DATE","LATITUDE","LONGITUDE","TMAX","TMAX_ATTRIBUTES"
"XXW00000002","2021-01-01","45.5","-93.5","   61",",,W"
"XXW00000002","2021-01-02","45.5","-93.5","  -17",",,W,2400"
"XXW00000002","2021-01-03","45.5","-93.5","  120",",G,W"
"""
_ECAD = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), made up
Author, A.B. and others, 2002. Daily data.

FILE FORMAT (MISSING VALUE CODE IS -9999):

01-06 STAID: Station identifier
15-22 DATE : Date YYYYMMDD

"""
ECAD = {
    f"TG_STAID00000{k}.txt": _ECAD
    + "STAID, SOUID,    DATE,   TG, Q_TG\n"
    + "".join(
        f"    {k}, 3538{d},2021010{d},{value:5},    {flag}\n"
        for d, value, flag in [(1, 20 + k, 0), (2, -9999, 9), (3, 310, 1), (4, -7, 0)]
    )
    for k in (1, 2)
} | {
    "stations.txt": _ECAD + "STAID,STANAME   ,CN,      LAT,       LON,HGHT\n\n"
    "    1,NORTH END ,SE,+56:45:00,+014:07:30,  166\n"
    "    2,WEST END  ,GB,+51:30:00,-000:15:00,   25\n",
    "sources.txt": "Any text.",
}
DWD = {
    "produkt_tu_stunde_20210501_20210501_00044.txt": "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor\n"
    + "".join(f"      44;202105010{h};    3;{v:6};eor\n" for h, v in enumerate([7.5, -999, 6.0])),
    "Metadaten_Geographie_00044.txt": "Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;"
    "von_datum;bis_datum;Stationsname\n    44;  40.00; 52.5;  8.5;19710301;20061231;Klein Dorf\n"
    "    44;  44.00; 52.75;  8.25;20070101;        ;Klein Dorf\n",
    "Metadaten_Parameter_00044.txt": "Any text.",
}
DWD_LIST = """\
Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland
----------- --------- --------- ------------- --------- --------- ------------ ----------
00044 20070101 20261031             44     52.7500    8.2500 Groß Dorf (Ost)  Niedersachsen
"""
CANADA = (
    '"Longitude (x)","Latitude (y)","Station Name","Climate ID","Date/Time","Year","Month","Day",'
    '"Data Quality","Total Rain (mm)","Total Rain Flag"\n'
) + "".join(
    f'"-75.75","45.25","RIVER A","610F001","2021-05-0{d}","2021","05","0{d}","","{v}","{flag}"\n'
    for d, v, flag in [(1, 0.0, "T"), (2, 0.0, "C"), (3, 14.5, "A"), (4, 2.5, "")]
)
OPENAQ = "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value\n" + "".join(
    f'17,{k},"Park, North",2021-05-01T0{h}:00:00+05:30,28.5,77.25,{name},{units},{10 * k + h}\n'
    for k, name, units in [(1, "pm25", "µg/m³"), (2, "o3", "ppm")]
    for h in range(2)
)
POWER = """-BEGIN HEADER-
Location: Latitude  1.5   Longitude -2.5
-END HEADER-
PARAMETER,YEAR,JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC,ANN
T2M,2021,1,2,3,4,5,6,7,8,9,10,11,12,6.5
"""
