"""GeoTIFF files as readings: the chosen layer of each scene, read as a data set."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from xarray import Dataset

from torch_stgp.data.assembly.records import FILE_NAMES, NO_TIME, NotHeldError, Part
from torch_stgp.data.geotiff.images import variable_of
from torch_stgp.data.geotiff.layers import BAND_ORDER, UNNAMED, Layer, Scene, scenes_in
from torch_stgp.data.netcdf.reader import from_dataset
from torch_stgp.data.netcdf.values import is_divisor
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality.filters import looks_like_quality
from torch_stgp.data.readings import Raster

_TIME_NOTES = {
    FILE_NAMES: f"Times are taken from {FILE_NAMES}.",
    NO_TIME: "There is no time, so this is one image, at time 0.",
    BAND_ORDER: "The bands have no dates, and are taken as the times 1, 2 and so on. If they are "
    "different quantities, choose one, as in `value='band_1'`.",
}


def readers(
    paths: list[Path], options: ReadOptions, notes: list[str]
) -> Iterator[tuple[str, Callable[[], Part]]]:
    """One for each scene, with the name of its file."""
    scenes = scenes_in(paths, options)
    if options.value and all(layer.name == UNNAMED for scene in scenes for layer in scene):
        scenes = [[layer._replace(name=options.value) for layer in scene] for scene in scenes]
    chosen = [_chosen(scene, options) for scene in scenes]
    _require_one_grid([layer for layer in chosen if layer])
    for scene, own in zip(scenes, chosen, strict=True):
        yield (own or scene[0]).file, partial(_read, scene, own, options, notes)


def _chosen(scene: Scene, options: ReadOptions) -> Layer | None:
    if options.value:
        found = [layer for layer in scene if layer.name.casefold() == options.value.casefold()]
    else:
        others = [layer for layer in scene if layer.name != options.error]
        found = [layer for layer in others if not looks_like_quality(layer.name)] or others
    if len(found) <= 1:
        return next(iter(found), None)
    names, (one, other) = [layer.name for layer in scene][:20], found[:2]
    if one.bands[0].path != other.bands[0].path and one.times_from in (NO_TIME, FILE_NAMES):
        raise ValueError(
            f"{one.file} and {other.file} have the same time. If they hold different quantities or "
            f"tiles, choose one of {names} with `value`. If their names tell their times apart, "
            "spell out how with `date_format`, as in %d%m%Y or %Y%j_%H."
        )
    raise ValueError(
        f"The images hold the layers {names}. Choose one with `value`, "
        "or several with `quantities`."
    )


def _require_one_grid(layers: list[Layer]) -> None:
    for layer in layers[1:]:
        if not layer.grid.is_like(layers[0].grid):
            raise ValueError(
                f"{layers[0].file} and {layer.file} are not on the same grid. Read the files of "
                "one grid alone, or first put all on one with gdalwarp."
            )


def _read(scene: Scene, own: Layer | None, options: ReadOptions, notes: list[str]) -> Part:
    if own is None:
        names = [layer.name for layer in scene][:20]
        raise NotHeldError(f"There is no layer {options.value!r} for `value`, only {names}.")
    grid, band = own.grid, own.bands[0]
    variables = {e.name: variable_of(e.bands, grid) for e in scene if e.grid.is_like(grid)}
    data = Dataset(variables | grid.variables(), {"time": list(own.times)})
    try:
        part = from_dataset(data, None, replace(options, value=own.name, date_format=None), notes)
    except ValueError as error:
        error.args = (f"{own.file}: {error}",)
        raise
    if grid.crs is None:
        notes.append("The images have no projection, so their coordinates count as planar.")
    if own.times_from in _TIME_NOTES:
        notes.append(_TIME_NOTES[own.times_from])

    divides = is_divisor(band.scale, band.offset, own.name, band.units)
    scale = 1 / band.scale if divides else band.scale
    raster = Raster(tuple(grid.transform)[:6], band.nodata, scale, band.offset, band.dtype)
    roles = {
        "Format": "GeoTIFF",
        "Values from": own.name,
        "Times from": own.times_from,
        "Projection": grid.projection.name if grid.projection else "",
        "Not read": ", ".join(layer.name for layer in scene if layer is not own),
    }
    roles = {role: text for role, text in roles.items() if text}
    origin = replace(part.quantity.origin, roles=roles, raster=raster)
    return part._replace(quantity=part.quantity._replace(origin=origin))
