"""A Zarr store has what a NetCDF file would, and replaces nothing but an earlier one of ours."""

import pytest
import xarray

from tests import weather
from tests.pictures import images
from torch_stgp import data
from torch_stgp.data import Panel, output, stores


def write(path, panel):
    output.write(path, panel, panel.times, {"mean": panel.values}, panel.quantity)


@pytest.mark.parametrize("panel", [weather.panel(8, 5), Panel.from_xarray(images()[0])])
def test_it_equals_the_file(panel, tmp_path):
    for name in ("out.nc", "out.zarr", "out.zarr"):
        write(tmp_path / name, panel)
    xarray.testing.assert_identical(*(xarray.load_dataset(each) for each in tmp_path.iterdir()))
    assert (data.read(tmp_path / "out.zarr").values == panel.values).all()


@pytest.mark.parametrize("kind", ["folder", "store", "added to", "file"])
def test_what_others_have_put_there_stays(kind, tmp_path):
    path, panel = tmp_path / "out.zarr", weather.panel(8, 5)
    if kind == "store":
        panel.to_xarray().to_zarr(path, zarr_format=2)
    elif kind == "file":
        path.write_text("mine")
    else:
        write(path, panel) if kind == "added to" else path.mkdir()
        (path / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="it exists, and"):
        write(path, panel)
    assert sorted(tmp_path.rglob("*")) == before


def test_one_that_is_only_begun_does_not_open(tmp_path):
    stores.begin(path := tmp_path / "out.zarr", images()[0].to_dataset().chunk())
    with pytest.raises(FileNotFoundError):
        xarray.open_zarr(path)
    stores.finish(path, {})
    assert xarray.open_zarr(path).warmth.shape == (6, 24, 30)
