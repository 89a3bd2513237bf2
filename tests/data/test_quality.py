"""What flags mean, and filters by quality."""

import re

import numpy
import pandas
import pytest
import xarray

from tests.data.netcdf.grids import GRID, store
from torch_stgp.data import Panel, read
from torch_stgp.data.quality.meanings import Verdict, verdict_of

MEANINGS = {
    "good": "good_data probably_good best_quality acceptable_quality QC_passed clear not_bad "
    "not_suspect not_out_of_range bad_pixel_not_detected no_data_inconsistency_detected "
    "no_known_issues error_free no_missing_data NotSuspect no_failure high_quality",
    "bad": "bad_data probably_bad FAILED suspect_value missing missing_value no_data no_retrieval "
    "not_good not_usable do_not_use bad_do_not_use out_of_range worst_quality no_valid_data "
    "all_datasets_deemed_unreliable failed_range_test BadData no_data_available",
    "unclear": "cloudy not_used low_quality badlands failsafe missing_wind_input not_evaluated "
    "bad_data_corrected missing_value_filled passed_bad_pixel_test not_checked_suspect "
    "no_qc_performed low_error good_but_missing_input not_clear no_data_gaps not_not_bad",
}


@pytest.mark.parametrize("verdict", MEANINGS)
def test_meanings(verdict):
    found = {each: verdict_of(each) for each in MEANINGS[verdict].split()}
    right = [Verdict(verdict), *[Verdict.FAULTLESS] * (verdict == "good")]
    assert not {each: own for each, own in found.items() if own not in right}


@pytest.fixture
def flagged(put):
    """A grid of 24 values, whose flags end in the `last` ones."""

    def reader(name, usual, last, attrs, dtype="i2", **options):
        flags = numpy.array([usual] * (24 - len(last)) + last, dtype).reshape(6, 2, 2)
        return read(store("a.nc", GRID, **{name: ("time lat lon", flags, attrs)}), **options)

    return reader


def gaps(panel):
    return (numpy.flatnonzero(numpy.isnan(panel.values)) - panel.values.size).tolist()


def advised(note):
    return re.findall(r"pass `quality='(.*?)'`", note)


def test_beside_no_fault_the_other_meanings_are_faults(flagged):
    meanings = "no_data_inconsistency_detected snow dense_vegetation gap_filled"
    panel = flagged("flag", 0, [1, 2, 4], {"flag_values": [0, 1, 2, 4], "flag_meanings": meanings})
    assert gaps(panel) == [-3, -2]
    assert "(snow, dense_vegetation)" in panel.notes[0]
    assert "'gap_filled'" in panel.notes[1]
    attrs = {"flag_masks": [1, 2], "flag_meanings": "no_errors day"}
    assert gaps(flagged("flag", 3, [], attrs)) == []


@pytest.mark.parametrize(
    ("attrs", "usual", "cloudy"),
    [
        ({"flag_values": [1, 3, 5], "flag_meanings": "bad cloudy clear"}, 5, 3),
        ({"flag_masks": [1, 4], "flag_meanings": "bad cloudy"}, 0, 4),
        (
            {"flag_masks": [1, 6, 6], "flag_values": [1, 4, 6], "flag_meanings": "bad cloudy ok"},
            6,
            4,
        ),
    ],
)
def test_what_is_unclear_counts_and_the_note_can_be_followed(attrs, usual, cloudy, flagged):
    panel = flagged("quality_level", usual, [1, cloudy, cloudy], attrs)
    assert gaps(panel) == [-3]
    assert panel.notes[1].startswith("2 values are flagged 'cloudy'")
    again = flagged(
        "quality_level", usual, [1, cloudy, cloudy], attrs, quality=advised(panel.notes[1])
    )
    assert gaps(again) == [-3, -2, -1]


@pytest.mark.parametrize("name", ["QC_Day", "qa_value", "l2p_flags", "pixelReliability", "DQF"])
def test_what_looks_like_quality_is_named(name, flagged):
    panel = flagged(name, 0, [1], {})
    assert (panel.name, gaps(panel)) == ("v", [])
    assert f"{name} looks like quality" in panel.notes[0]


def test_the_quality_of_air_is_a_quantity(flagged):
    with pytest.raises(ValueError, match="Choose one with `value`"):
        flagged("air_quality_index", 50, [1], {})


HUNDREDTHS = {"scale_factor": numpy.float32(0.01), "_FillValue": numpy.int16(255)}


@pytest.mark.parametrize(
    ("usual", "last", "attrs", "quality", "expected"),
    [
        (100, [74, 255, 75], HUNDREDTHS, 0.75, [-3, -2]),
        (100, [58, 59, 60], HUNDREDTHS, "qa > 0.59", [-3, -2]),
        (0, [193, 64, 2], {"_FillValue": numpy.int16(0)}, "qa[0-1]=0", [-3, -1]),
        (0, [1, 2, 8], {}, ["qa[0-1]<=1", "QA[3]=0"], [-2, -1]),
        (0, [-32768 + 1, 1], {}, "qa[15]=0", [-2]),
        (4, [5, 6, 7], {}, "qa=4,0b101,7", [-2]),
        (
            2,
            [0, 1],
            {"flag_values": [0, 1, 2], "flag_meanings": "bad low best"},
            "qa>=best",
            [-2, -1],
        ),
    ],
)
def test_conditions(usual, last, attrs, quality, expected, flagged):
    assert gaps(flagged("qa", usual, last, attrs, quality=quality)) == expected


@pytest.mark.parametrize(
    ("quality", "message"),
    [
        ("qa", "such as qa>=0.75"),
        ("qb>1", "no variable 'qb'"),
        ("qa>high", "with numbers"),
        ("qa[0]=1", "no bits"),
    ],
)
def test_conditions_that_cannot_be_met(quality, message, flagged):
    with pytest.raises(ValueError, match=message):
        flagged("qa", 1, [0.5], {}, "f4", quality=quality)


def test_tables():
    frame = pandas.DataFrame({"t": range(4), "x": 0, "y": 0, "v": [1.0, 2, 3, 4], "w": 5.0})
    frame = frame.assign(QC_Day=[0, 2, 64, 0], flag=["", "", "", "E"], w_flag=list("abcd"))
    notes = Panel.from_pandas(frame, value="v").notes
    assert [note.split()[0] for note in notes] == ["QC_Day", "flag"]
    assert gaps(Panel.from_pandas(frame, value="v", quality=advised(notes[1]))) == [-1]
    assert gaps(Panel.from_pandas(frame, value="v", quality=["QC_Day[0-1]=0", "flag!=E"])) == [
        -3,
        -1,
    ]
    with pytest.raises(ValueError, match="needs one variable"):
        Panel.from_pandas(frame, value="v", quality=1)


def test_a_quality_is_the_quantity_if_there_is_no_other():
    frame = pandas.DataFrame({"t": range(3), "x": 0, "y": 0, "quality_score": [1.5, 2, 4]})
    assert Panel.from_pandas(frame).name == "quality_score"


def test_a_filter_is_never_ignored():
    wide = pandas.DataFrame({"t": range(4), "A": 1.0})
    with pytest.raises(ValueError, match="needs a long table"):
        Panel.from_pandas(wide, stations=pandas.DataFrame({"id": ["A"], "x": 0, "y": 0}), quality=1)
    data = xarray.DataArray(numpy.ones((2, 2, 2)), {"time": [0, 1], "y": [0, 1], "x": [0, 1]})
    with pytest.raises(ValueError, match="there are none"):
        Panel.from_xarray(data, quality=1)
