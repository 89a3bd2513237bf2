"""Times in the names of files."""

import numpy
import pandas
import pytest
import xarray

from tests.data.images import save
from torch_stgp.data import read
from torch_stgp.data.files.dated_names import dates_in

DAYS = pandas.date_range("2020-12-30", periods=4)
MONTHS = pandas.date_range("2020-11-01", periods=4, freq="MS")


@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("IMG.A%Y%j.h18v04.061.2022001123456.nc", DAYS),
        ("x_doy%Y%j_aid0001", DAYS),
        ("x_%Y_%j", DAYS),
        ("A%Y%j2021009.L3m_8D", DAYS),
        ("SAT.%Y%m%d_20210531.MO.nc", MONTHS),
        ("SAT.%Y%m%d-20210531.nc", MONTHS),
        ("SAT.%Y%m%d20210531.nc", MONTHS),
        ("LC08_L2SP_200012_%Y%m%d_20210311_02_T1", DAYS),
        ("anomaly_19910101-20201231_%Y-%m-%d", DAYS),
        ("made_2022%m%d_of_%Y%m%d", DAYS),
        ("chirps-v2.0.%Y.%m.%d", DAYS),
        ("chirps-v2.0.%Y.%m", MONTHS),
        ("rain_%b_%Y", MONTHS),
        ("rain_%Y_%B", MONTHS),
        ("S2A_MSIL2A_%Y%m%dT%H%M%S_N0214_R022", DAYS + pandas.Timedelta("10:10:31")),
        ("MOD.A%Y%j.%H%M.061", DAYS + pandas.Timedelta("10:35:00")),
        ("%Y%m%d%H%M%S-OSPO-L4", DAYS + pandas.Timedelta("9h")),
        ("wrfout_d01_%Y-%m-%d_%H:%M:%S", DAYS + pandas.Timedelta("6h")),
        ("3B-HHR.%Y%m%d-S%H%M%S-E235959", DAYS + pandas.Timedelta("30min")),
        ("cover_%Y_v2", pandas.date_range("2018", periods=4, freq="YS")),
    ],
)
def test_forms(form, times):
    assert [each.time for each in dates_in(list(times.strftime(form)))] == list(times)


@pytest.mark.parametrize("names", [["a_2021", "b_2021"], ["A2021366", "A2021000"], ["x_30122020"]])
def test_names_without_a_date(names):
    assert dates_in(names) is None


def image(number, **attrs):
    axes = {"lat": [1.0, 2.0], "lon": [1.0, 2.0]}
    return xarray.Dataset(
        {"v": xarray.DataArray(numpy.full((2, 2), 1.0 + number), axes)}, attrs=attrs
    )


def test_the_name_outranks_an_attribute_unless_all_names_have_one_date(put):
    for k, month in enumerate(MONTHS):
        eve = image(k, time_coverage_start=str(month - pandas.Timedelta("6h")))
        put({f"a/{month:%Y%m%d}_{month + pandas.offsets.MonthEnd():%Y%m%d}.nc": eve})
        put({f"b/order_20220101_part{k}.nc": image(k, time_coverage_start=f"{month:%FT%TZ}")})
    assert list(read("a").times) == list(read("b").times) == list(MONTHS)


@pytest.mark.parametrize("kind", ["nc", "csv", "tif"])
@pytest.mark.parametrize(
    ("form", "times"),
    [("%d%m%Y", DAYS), ("%Y%m%d_run_%H", pandas.date_range("2021", periods=4, freq="6h"))],
)
def test_the_advice_for_other_names_can_be_followed(kind, form, times, put):
    for k, name in enumerate(times.strftime(f"d/img_{form}.{kind}")):
        if kind == "tif":
            save(name, image(k).v.values)
        else:
            put({name: image(k) if kind == "nc" else image(k).to_dataframe().to_csv()})
    with pytest.raises(ValueError, match="`date_format`") as refusal:
        read("d")
    assert "average" not in str(refusal.value)
    panel = read("d", date_format=form)
    assert (list(panel.times), panel.values[:, 0].tolist()) == (list(times), [1, 2, 3, 4])


def test_files_of_one_name_are_never_to_be_averaged(put):
    put({"d/a/img.nc": image(0), "d/b/img.nc": image(1)})
    with pytest.raises(ValueError, match="Their names must tell their times apart"):
        read("d")


def test_a_list_of_stations_may_have_a_date_in_its_name(put):
    put({"a/stations_May2023.csv": "id,x,y\nA,1,2\n", "a/rain.csv": "date,id,v\n2020-01-01,A,3\n"})
    put({f"b/stations_2020010{day}.csv": "id,x,y,v\nA,1,2,3\n" for day in (1, 2)})
    assert (read("a").values.shape, read("b").values.shape) == ((1, 1), (2, 1))
