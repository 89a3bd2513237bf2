"""A part of the data is what reading them whole would have there, and nothing else is loaded."""

import dask.array
import numpy
import pytest
import rasterio
import xarray

from tests import weather
from tests.pictures import images
from torch_stgp.data.options import ReadOptions, WholeOnlyError
from torch_stgp.data.panel import panels_in
from torch_stgp.data.parts.arrays import Arrays
from torch_stgp.data.parts.held import Held
from torch_stgp.data.parts.source import cells_in, cells_of, joined_axes

ROWS, WINDOW = numpy.array([0, 2, 3, 4]), (numpy.arange(3, 9), numpy.array([27, 28, 29, 0, 1]))


@pytest.fixture
def stack():
    """With a day that is absent."""
    truth, hidden = images()
    return truth.where(~hidden).drop_isel(time=2)


def one_file(stack, folder):
    stack.to_netcdf(folder / "all.nc")
    return [folder / "all.nc"]


def packed(stack, folder):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    stack.to_netcdf(folder / "all.nc", encoding={"warmth": packing})
    return [folder / "all.nc"]


def daily_files(stack, folder):
    for image in stack:
        image.drop_vars("time").to_netcdf(folder / f"sst_{image.time.dt.date.item():%Y%m%d}.nc")
    return [folder]


def store(stack, folder):
    stack.to_dataset().to_zarr(folder / "all.zarr", zarr_format=2)
    return [folder / "all.zarr"]


def geotiffs(stack, folder):
    where = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.125, 0, -1, 0, -0.1, 40)}
    for image in stack:
        path = folder / f"sst_{image.time.dt.date.item()}.tif"
        with rasterio.open(path, "w", "GTiff", 30, 24, 1, dtype="float32", **where) as file:
            file.write(image.values.astype("float32"), 1)
    return [folder]


def on_dask(stack, folder):
    return stack.chunk(time=2, lat=5)


def assert_part_of_whole(source, whole, rows, window):
    load, data = source.part(rows, window)
    panels, cells = load(data)
    assert source.outline.times.equals(whole.times)
    assert list(cells[whole.name]) == list(cells_in(window, source.outline.shape))
    columns = numpy.argsort(cells_of(whole))[cells[whole.name]]
    numpy.testing.assert_array_equal(panels[whole.name].values, whole.values[rows][:, columns])
    numpy.testing.assert_array_equal(panels[whole.name].coordinates, whole.coordinates[columns])
    assert panels[whole.name].times.equals(whole.times[rows])


@pytest.mark.parametrize("saved", [one_file, packed, daily_files, store, geotiffs, on_dask])
def test_a_window_across_the_edge_of_a_grid(saved, stack, tmp_path):
    data, options = saved(stack, tmp_path), ReadOptions(fill_empty=True)
    (whole,) = panels_in(data, options, ()).values()
    for source in (Arrays(data, options, ()), Held({whole.name: whole})):
        assert_part_of_whole(source, whole, ROWS, WINDOW)


def test_the_options_of_reading_hold_in_a_part(stack, tmp_path):
    stack[1, 5, 5], quality = -999.0, (stack > 280).astype("int8").rename("level")
    xarray.merge([stack, quality]).to_netcdf(path := tmp_path / "all.nc")
    options = ReadOptions(
        value="warmth",
        missing=["-999"],
        quality=["level=1"],
        region=(-0.8, 2, 38, 39.9),
        start="2020-06-02",
        fill_empty=True,
    )
    (whole,) = panels_in([path], options, ()).values()
    window = numpy.arange(2, 12), numpy.arange(10)
    assert_part_of_whole(Arrays([path], options, ()), whole, numpy.arange(4), window)


def test_stations(tmp_path):
    weather.with_gaps(weather.panel(20, 12))[0].to_xarray().to_netcdf(path := tmp_path / "all.nc")
    options = ReadOptions(region=(0.1, 3, 0, 3))
    (whole,) = panels_in([path], options, ()).values()
    assert_part_of_whole(Arrays([path], options, ()), whole, ROWS, (numpy.array([1, 4, 5]),))


def test_only_the_chunks_of_a_part_are_computed(stack):
    computed = []

    def watched(block, block_id=None):
        computed.append(block_id)
        return block

    chunks = dask.array.from_array(stack.values, (1, 12, 15))
    lazy = stack.copy(data=chunks.map_blocks(watched, meta=numpy.zeros((0, 0, 0))))
    load, data = Arrays(lazy, ReadOptions(), ()).part(numpy.arange(2), (numpy.arange(5),) * 2)
    assert not computed
    load(data)
    assert set(computed) == {(0, 0, 0), (1, 0, 0)}


def test_tables_have_no_parts(tmp_path):
    weather.panel(8, 4).to_pandas().to_csv(path := tmp_path / "all.csv", index=False)
    with pytest.raises(WholeOnlyError):
        Arrays([path], ReadOptions(), ())


@pytest.mark.parametrize(("step", "joined"), [(12.0, True), (11.0, False)])
def test_only_a_grid_round_the_earth_has_ends_that_meet(stack, step, joined):
    source = Arrays(stack.assign_coords(lon=step * numpy.arange(30) - 180), ReadOptions(), ())
    assert joined_axes(source.outline.places) == [False, joined]
