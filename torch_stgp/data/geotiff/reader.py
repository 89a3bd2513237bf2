"""GeoTIFF files as readings: with a file or a band for each date, and perhaps several layers.

A layer is a quantity or its quality. It is named by the description of its bands, or by the words
in which the names of files for the same dates differ.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from xarray import Dataset

from torch_stgp.data.assembly.records import FILE_NAMES, NO_TIME, NotHeldError, Part
from torch_stgp.data.files.dated_names import dates_in
from torch_stgp.data.files.sources import stem_of
from torch_stgp.data.geotiff.images import Band, Grid, contents_of, variable_of
from torch_stgp.data.netcdf.reader import from_dataset
from torch_stgp.data.netcdf.values import is_divisor, unpacked
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality.filters import looks_like_quality
from torch_stgp.data.readings import Raster
from torch_stgp.support import progress


class Layer(NamedTuple):
    """The bands of one file that hold one quantity."""

    name: str
    grid: Grid
    bands: list[Band]
    times: tuple[Any, ...]  # of each band: dates, or plain numbers
    times_from: str


def readers(
    paths: list[Path], options: ReadOptions, notes: list[str]
) -> Iterator[tuple[str, Callable[[], Part]]]:
    """One for each set of times, with the name of a file that holds them."""
    named = dates_in([stem_of(path.name) for path in paths], options.date_format)
    by_times: dict[tuple[Any, ...], list[Layer]] = defaultdict(list)
    for k, path in enumerate(progress.each(paths)):
        for layer in _layers_in(path, named[k].time if named else None, len(paths) > 1, options):
            by_times[layer.times].append(layer)
    scenes = _named_apart(list(by_times.values()))
    chosen = [_chosen(scene, options) for scene in scenes]
    found = [layer for layer in chosen if layer]
    for layer in found[1:]:
        if not layer.grid.is_like(found[0].grid):
            raise _other_grids(found[0], layer)
    for scene, own in zip(scenes, chosen, strict=True):
        yield (own or scene[0]).bands[0].path.name, partial(_read, scene, own, options, notes)


def _layers_in(path: Path, date: Any, many: bool, options: ReadOptions) -> list[Layer]:
    """`date` is that in its name."""
    grid, bands = contents_of(path, options)
    if bands[0].time is not None:
        by_name = defaultdict(list)
        for band in bands:
            by_name[band.name].append(band)
        if len({band.time for band in bands}) == len(
            bands
        ):  # then the rest of a name is no layer's
            by_name = defaultdict(list, {bands[0].name * (len(by_name) == 1): bands})
        return [
            Layer(name, grid, own, tuple(b.time for b in own), "the bands")
            for name, own in by_name.items()
        ]
    one_wanted = bool(re.fullmatch(r"band_\d+", options.value or "")) or (many and date)
    if len(bands) > 1 and len({band.name for band in bands}) == 1 and not one_wanted:
        return [
            Layer(
                bands[0].name,
                grid,
                bands,
                tuple(range(1, len(bands) + 1)),
                "the order of the bands",
            )
        ]
    distinct = len({band.name for band in bands}) == len(bands)
    names = [
        band.name if distinct and (band.name or len(bands) == 1) else f"band_{band.number}"
        for band in bands
    ]
    times, source = ((date,), FILE_NAMES) if date else ((0,), NO_TIME)
    return [
        Layer(name, grid, [band], times, source) for name, band in zip(names, bands, strict=True)
    ]


def _words(layer: Layer) -> list[str]:
    return re.split(r"[-_. ]+", stem_of(layer.bands[0].path.name))


def _named_apart(scenes: list[list[Layer]]) -> list[list[Layer]]:
    """Layers of the same times and the same name get the names that their files give them."""
    known: set[str] = set()
    for scene in scenes:
        if len({layer.name for layer in scene}) < len(scene):
            for k, own in enumerate(_differences([_words(layer) for layer in scene])):
                shared = sum(each.bands[0].path == scene[k].bands[0].path for each in scene) > 1
                scene[k] = scene[k]._replace(name=f"{own}_{scene[k].name}" if shared else own)
                known.add(own)
    for scene in scenes:  # a date for which the other layers are absent
        if len(scene) == 1 and (
            found := [n for n in known if f"_{n}_" in f"_{'_'.join(_words(scene[0]))}_"]
        ):
            scene[0] = scene[0]._replace(name=max(found, key=len))
    return [[layer._replace(name=layer.name or "value") for layer in scene] for scene in scenes]


def _differences(names: Sequence[list[str]]) -> list[str]:
    """Each without the words with which all start, and those with which all end."""

    def shared(lists: Sequence[list[str]]) -> int:
        columns = zip(*lists, strict=False)
        return len(list(takewhile(lambda words: len(set(words)) == 1, columns)))

    start = shared(names)
    end = shared([words[start:][::-1] for words in names])
    return ["_".join(words[start : len(words) - end]) for words in names]


def _chosen(scene: list[Layer], options: ReadOptions) -> Layer | None:
    names = [layer.name or "value" for layer in scene]
    if options.value:
        found = [layer for layer in scene if layer.name.casefold() == options.value.casefold()]
        if not found and names == ["value"]:  # it has no name yet
            found = [scene[0]._replace(name=options.value)]
    else:
        found = [layer for layer in scene if not looks_like_quality(layer.name)] or scene
    if len(found) <= 1:
        return next(iter(found), None)
    one, other = (layer.bands[0].path.name for layer in found[:2])
    if not found[0].grid.is_like(found[1].grid):
        raise _other_grids(*found[:2])
    if one != other and found[0].times_from in (NO_TIME, FILE_NAMES):
        raise ValueError(
            f"The names of {one} and {other} do not tell their times apart. If they do, spell out "
            f"how with `date_format`, as in %d%m%Y or %Y%j_%H. If they hold different quantities, "
            f"choose one of {names[:20]} with `value`."
        )
    raise ValueError(f"The images hold the layers {names[:20]}. Choose one with `value`.")


def _other_grids(one: Layer, other: Layer) -> ValueError:
    return ValueError(
        f"{one.bands[0].path.name} and {other.bands[0].path.name} are not on the same grid. Read "
        "the files of one grid alone, or first put all on one with gdalwarp."
    )


def _read(scene: list[Layer], own: Layer | None, options: ReadOptions, notes: list[str]) -> Part:
    if own is None:
        raise NotHeldError(
            f"There is no layer {options.value!r} for `value`, only {[e.name for e in scene][:20]}."
        )
    grid, band = own.grid, own.bands[0]
    layers = [own, *(e for e in scene if e.bands != own.bands and e.grid.is_like(grid))]
    variables = {layer.name: variable_of(layer.bands, grid) for layer in layers}
    data = Dataset(variables | grid.variables(), {"time": list(own.times)})
    part = from_dataset(
        data, None, replace(options, value=own.name, error=None, date_format=None), notes
    )

    if grid.crs is None:
        notes.append("The images have no projection, so their coordinates count as planar.")
    if own.times_from == NO_TIME:
        notes.append("There is no time, so this is one image, at time 0.")
    elif own.times_from == FILE_NAMES:
        notes.append(f"Times are taken from {FILE_NAMES}.")
    elif band.time is None:
        notes.append(
            "The bands have no dates, and are taken as the times 1, 2 and so on. If they are "
            "different quantities, choose one, as in `value='band_1'`."
        )
    divisor = is_divisor(unpacked(data).variables[own.name], own.name)
    scale = 1 / band.scale if divisor else band.scale
    raster = Raster(tuple(grid.transform)[:6], band.nodata, scale, band.offset, band.dtype)
    roles = {"Format": "GeoTIFF", "Values from": own.name, "Times from": own.times_from}
    roles |= (
        {
            "Projection": data.crs.attrs.get("projected_crs_name")
            or data.crs.attrs["geographic_crs_name"]
        }
        if grid.crs and "geographic_crs_name" in data.crs.attrs
        else {}
    )
    roles |= (
        {"Not read": others}
        if (others := ", ".join(e.name for e in scene if e.bands != own.bands))
        else {}
    )
    origin = replace(part.quantity.origin, roles=roles, raster=raster)
    return part._replace(quantity=part.quantity._replace(origin=origin))
