import csv
import io

import numpy
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torch_stgp.data.places import Places
from torch_stgp.data.tables import writer

IDS = numpy.array(["a,b", 'say "no"', "tab\there", "two\nlines", "Zürich"], object)
PLACES = Places(stations=IDS, coordinates=numpy.arange(10.0).reshape(5, 2) / 2, geographic=False)


def written(times, fields, separator=","):
    writer.write_text(file := io.BytesIO(), PLACES, times, fields, separator)
    return file.getvalue().decode()


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("times", [[1, 2, 3], [0.5, 1.0, 1e3], ["2001-01", "2001-02", "2001-03"]])
def test_it_spells_as_pandas_does(times, separator, monkeypatch):
    monkeypatch.setattr(writer, "_CELLS", 10)
    row, times = numpy.array([-0.0, 12.0, numpy.nan, 1 / 3, numpy.inf]), pandas.Index(times)
    fields = {"observed": numpy.full((3, 5), numpy.nan), "mean": row * [[1], [-2], [1e3]]}
    expected = writer.long_table(PLACES, times, fields).to_csv(sep=separator, index=False)
    assert written(times, fields, separator) == expected


@given(arrays(float, (2, 5), elements=st.floats()))
def test_every_number_reads_back_as_itself(values):
    text = written(pandas.Index([1, 2]), {"mean": values})
    assert pandas.read_csv(io.StringIO(text))["mean"].dtype == float
    numbers = [float(row["mean"] or "nan") for row in csv.DictReader(io.StringIO(text))]
    numpy.testing.assert_array_equal(numbers, values.ravel())
