"""Each refusal's flags, typed as printed, read the file without loss. No flag is ignored."""

import re
import shlex
from dataclasses import fields

import numpy
import pytest

from tests import rain
from tests.data import exports
from tests.data.netcdf.grids import DAYS, GRID, VALUES, store
from torch_stgp.cli import main
from torch_stgp.cli.flags import READING
from torch_stgp.data import read
from torch_stgp.data.options import ReadOptions

CLEAN = rain.long().to_csv(index=False)
HOURS = "date,Stunde_MEZ,lon,lat,value\n" + "".join(f"2020-01-01,{h},1,2,{h}.5\n" for h in range(3))
DEPTHS = "date,site,lon,lat,kind,v\n" + "".join(
    f"2020-01-0{d},A,1,2,{k},{d}{len(k)}\n" for d in (1, 2) for k in ("top", "deep end")
)
CASES = {
    "codes": (
        rain.long().to_csv(index=False, na_rep="-999").replace("-999", "-998", 1),
        "Gaps: +3 of 120",
    ),
    "a word": (rain.long().to_csv(index=False, na_rep="no reading"), "Gaps: +3 of 120"),
    "an infinity": (rain.long().to_csv(index=False, na_rep="-inf"), "Gaps: +3 of 120"),
    "the order of dates": (
        rain.long().to_csv(index=False, date_format="%d/%m/%Y"),
        "30, 2001-01-01 to 2003-06",
    ),
    "a decimal mark": ('t,x,y,v\n1,0,0,"1,234"\n2,0,0,"2,500"\n', "1.234 to 2.5"),
    "a code after a comma": ('t,lon,lat,v\n1,0.5,0,"5,1"\n2,0.5,0,"4,1"\n', "4.1 to 5.1"),
    "an unknown hour": (HOURS, "3, 2020-01-01 to 2020-01-01 02:00"),
    "two kinds": (DEPTHS, "Range: +13 to 23"),
    "two units": (exports.OPENAQ.replace("o3", "pm25"), "Units: +µg/m³"),
    "true repeats": (CLEAN + CLEAN.split("\n")[1] + "1\n", "1 repeated readings were averaged"),
    "levels": (
        {"z": ("z", [2.5, 10], {}), "v": ("e z time lat lon", [[VALUES, 0 * VALUES]] * 2, {})},
        "10 to 33",
    ),
    "repeated times": ({"time": ("time", [0.0, 1, 2, 2, 3, 4], DAYS)}, "Times: +5"),
    "a float32 code": (
        {"v": ("time lat lon", numpy.where(VALUES == 12, -99.9, VALUES).astype("f4"), {})},
        "1 of 24",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_following_the_first_advice(name, tmp_path, capsys):
    (content, expected), path = CASES[name], tmp_path / "data"
    path.write_bytes(content.encode()) if isinstance(content, str) else store(path, GRID, **content)
    assert main(["describe", str(path)]) == 1
    flag = r"--[a-z-]+[= ](?:'[^']*'|\S*[^\s.]|\.)"
    advice = re.search(rf"{flag}(?: {flag})*", capsys.readouterr().err)[0]
    assert main(["describe", str(path), *shlex.split(advice)]) == 0
    assert re.search(expected, capsys.readouterr().out)


NAMED = "time station value longitude latitude x y elevation element level sheet encoding"
ODD = dict.fromkeys([*NAMED.split(), "date_format"], "odd")
ODD |= {
    "timezone": "Asia/Tokyo",
    "missing": 12,
    "region": [20.5, 30, 0, 90],
    "start": "2020-01-02",
    "end": "2020-01-02",
}


def outcome(path, **options):
    try:
        panel = read(path, **options)
    except ValueError:
        return None
    return panel.describe(), panel.coordinates.tolist(), str(panel.values)


@pytest.mark.parametrize("kind", ["nc", "csv", "parquet", "xlsx", "ghcn"])
def test_an_option_is_honoured_or_refused(kind, tmp_path):
    frame, path, fixed = (
        read(store(tmp_path / "a.nc", GRID)).to_pandas(),
        tmp_path / f"a.{kind}",
        {},
    )
    if kind == "ghcn":
        frame["station"] = [f"XX00000000{k % 4}" for k in range(len(frame))]
        path.write_text(
            "".join(f"{r.station},{r.time:%Y%m%d},TMAX,{r.v:.0f},,,,\n" for r in frame.itertuples())
        )
        fixed = {"stations": frame[["station", "longitude", "latitude"]]}
    elif kind != "nc":
        getattr(frame, {"xlsx": "to_excel"}.get(kind, f"to_{kind}"))(path, index=False)
    assert (plain := outcome(path, **fixed))
    odd = (
        ODD
        | {"stations": rain.STATIONS}
        | ({"decimal": ",", "date_order": "dmy"} if kind == "nc" else {})
    )
    if fixed:  # those may be meant for the list
        odd = {
            n: v
            for n, v in odd.items()
            if n not in ("station", "longitude", "latitude", *"xy", "encoding", "date_format")
        }
    assert [name for name in odd if outcome(path, **fixed | {name: odd[name]}) == plain] == []


def test_every_option_is_a_flag():
    assert {each.name for each in fields(ReadOptions)} == set(READING)
