"""The parts that several files hold, as one."""

from dataclasses import replace
from typing import Any

import numpy
import pandas

from torch_stgp.data.assembly import limits
from torch_stgp.data.assembly.records import Block, Part, Records, in_two_files
from torch_stgp.data.calendar import as_index, is_calendar
from torch_stgp.data.places import Places, one_position_each
from torch_stgp.data.readings import Quantity

Named = list[tuple[str, Part]]


def merged(named: Named, notes: list[str]) -> Part:
    """Of parts, each with the name of its file."""
    (names, parts), first = zip(*named, strict=True), named[0][1]
    if len(parts) == 1:
        return first
    _require_alike(named)
    times, quantity = _joined_times([part.times for part in parts]), _quantity(parts)
    if all(isinstance(part, Block) and _same(part.places, first.places) for part in parts):
        count = len(first.places.coordinates)
        limits.require_table_fits(len(times), count, len(times) * count)
        files = numpy.repeat(names, [len(part.times) for part in parts])
        return Block(times, first.places, numpy.vstack([p.values for p in parts]), quantity, files)
    if any(part.places.grid is not None for part in parts):
        other = next((n for n, part in named if not _same(part.places, first.places)), names[-1])
        raise ValueError(
            f"{names[0]} and {other} are not on the same grid. Read the files of one grid alone."
        )

    records = [part.records() if isinstance(part, Block) else part for part in parts]
    places, stations = _joined_places(named, notes)
    rows, columns, starts = (
        numpy.cumsum([0, *(len(field(each)) for each in records)])
        for field in (lambda r: r.times, lambda r: r.places.stations, lambda r: r.values)
    )

    def difference(one: int, other: int) -> tuple[str, str] | None:
        k, j = starts.searchsorted([one, other], "right") - 1
        if k == j:
            return records[k].difference(one - starts[k], other - starts[k])
        return in_two_files(names[k], names[j], quantity.origin.roles.get("Times from"))

    return Records(
        times,
        numpy.concatenate([each.rows + rows[k] for k, each in enumerate(records)]),
        places,
        numpy.concatenate([stations[each.columns + columns[k]] for k, each in enumerate(records)]),
        numpy.concatenate([each.values for each in records]),
        quantity,
        difference,
    )


def _kind_of(times: Any) -> str:
    if not is_calendar(times):
        return "plain numbers"
    zoned = " with a zone" * (getattr(times, "tz", None) is not None)
    return f"{getattr(times, 'calendar', 'ordinary')} dates{zoned}"


def _require_alike(named: Named) -> None:
    apart = "Read them apart, or make them alike."
    lengths = max(part.quantity.origin.planar_units for _, part in named)  # for those with none
    traits: list[tuple[str, Any, str]] = [
        ("classes", lambda part: ", ".join(part.quantity.origin.classes) or "none", apart),
        ("quantity", lambda part: part.quantity.name.casefold(), "Choose one with `value`."),
        ("units", lambda part: part.quantity.units, apart),
        ("times", lambda part: _kind_of(part.times), apart),
        ("coordinates", lambda part: ", ".join(part.places.axes), apart),
        ("units of coordinates", lambda part: part.quantity.origin.planar_units or lengths, apart),
    ]
    for what, trait, advice in traits:
        own = trait(named[0][1])
        for name, part in named[1:]:
            if trait(part) != own:
                raise ValueError(
                    f"{named[0][0]} and {name} differ in their {what}: {own!r} and "
                    f"{trait(part)!r}. {advice}"
                )


def _joined_times(each: list[Any]) -> pandas.Index:
    if len({str(getattr(times, "tz", None)) for times in each}) > 1:
        each = [times.tz_convert("UTC") for times in each]
    return as_index(each[0].append(each[1:]))


def _quantity(parts: tuple[Part, ...]) -> Quantity:
    first = parts[0].quantity
    bounds = {t: ends for part in parts for t, ends in part.quantity.origin.time_bounds.items()}
    return first._replace(origin=replace(first.origin, time_bounds=bounds))


def _same(one: Places, other: Places) -> bool:
    """Coordinates may have been stored with another precision."""
    if one.coordinates.shape != other.coordinates.shape:
        return False
    named = one.grid is not None or numpy.array_equal(one.stations, other.stations)
    return named and numpy.allclose(one.coordinates, other.coordinates, 2e-7, 0)


def _joined_places(named: Named, notes: list[str]) -> tuple[Places, numpy.ndarray]:
    """All stations, and which one each station of each part is."""
    each = [part.places for _, part in named]
    stations, ids = pandas.factorize(numpy.concatenate([places.stations for places in each]))
    files = numpy.repeat([name for name, _ in named], [len(places.coordinates) for places in each])
    axes = zip(each[0].axes, numpy.vstack([places.coordinates for places in each]).T, strict=True)
    geographic, heights = each[0].geographic, numpy.full(len(ids), numpy.nan)
    coordinates = one_position_each(ids, stations, axes, geographic, notes, files.__getitem__)
    given = numpy.concatenate(
        [[numpy.nan] * len(p.stations) if p.elevations is None else p.elevations for p in each]
    )
    known = ~numpy.isnan(given)
    heights[stations[known]] = given[known]
    if changed := len(set(stations[known][heights[stations[known]] != given[known]])):
        notes.append(f"{changed:,} stations have several elevations. The last file's is used.")
    elevations = heights if known.any() else None
    return (
        Places(stations=ids, coordinates=coordinates, geographic=geographic, elevations=elevations),
        stations,
    )
