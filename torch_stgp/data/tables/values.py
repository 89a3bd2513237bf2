"""The readings in a column, in their units, as its publisher means them."""

import re
from dataclasses import replace

import numpy

from torch_stgp.data import names
from torch_stgp.data.assembly.codes import numbers_in, without_codes
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality.filters import without_failed
from torch_stgp.data.tables.cells import MISSING, Column, Table
from torch_stgp.data.tables.numbers import parse_numbers
from torch_stgp.data.tables.publishers import PUBLISHERS, Publisher, Stored

_WHOLE = r"[-+]?\d+"
_HOTTEST = 140  # °F


def publisher_of(table: Table, station: Column | None) -> Publisher | None:
    headers = [key(column.name) for column in table.columns]
    ids = station.rows(slice(1000)).text() if station else [""]
    for publisher in PUBLISHERS:
        marked = (any(re.fullmatch(mark, each) for each in headers) for mark in publisher.headers)
        if all(marked) and any(re.fullmatch(publisher.ids, each) for each in ids):
            return publisher
    return None


def stored_as(elements: tuple[tuple[str, Stored], ...], name: str) -> Stored:
    return next((found for names, found in elements if re.fullmatch(names, key(name))), Stored())


def flags_of(table: Table, value: Column, publisher: Publisher | None) -> Column | None:
    pattern = publisher.flags.format(re.escape(key(value.name))) if publisher else ""
    k = table.columns.index(value)
    columns = table.columns[k + 1 :] + table.columns[:k]
    return next((c for c in columns if pattern and re.fullmatch(pattern, key(c.name))), None)


def readings_in(
    table: Table,
    value: Column,
    publisher: Publisher | None,
    peers: list[Column],
    options: ReadOptions,
    notes: list[str],
) -> tuple[numpy.ndarray, str]:
    """For each row, and their units if the publisher's description settles them."""
    if publisher is None:
        return parse_numbers(table, value, options, peers)[value.codes], ""
    stored, flags = stored_as(publisher.elements, value.name), flags_of(table, value, publisher)
    if stored.packed and not (value.is_text and value.entries.str.contains(",").any()):
        stored = _plain(table, value, publisher)
    if stored.packed:
        value, flags = _unpacked(table, value, stored, publisher)
    written = without_codes(parse_numbers(table, value, options, peers), options)
    coded = numpy.isin(written, [stored.missing or numpy.nan, publisher.missing or numpy.nan])
    numbers = numpy.where(coded, numpy.nan, written)
    if stored.wraps:
        numbers = numbers + stored.wraps * (numbers < 0.2 * stored.wraps)
    if (stored.counts > 1 or not publisher.whole) and not _in_counts(
        table, value, numbers, publisher, notes
    ):
        stored = Stored()
    if stored.counts > 1:
        notes.append(
            f"Values are in tenths, as in {publisher.name}, and are read in {stored.units}."
        )
    values = (numbers / stored.counts)[value.codes]
    if stored.wraps and flags and stored.missing:  # the code is also a value, if any was counted
        observed = flags.matches(r"[1-9]\d*(\.0)?")[flags.codes]
        values[observed & (written == stored.missing)[value.codes]] = stored.missing
    for code, meaning, read_as in stored.special:
        if code not in numbers_in(options.keep) and (found := (written == code)[value.codes]).any():
            values[found] = read_as
            taken = "missing" if numpy.isnan(read_as) else f"{read_as:g}"
            notes.append(
                f"{found.sum():,} values of {code:g} mean {meaning}, and are taken as {taken}."
            )
    if flags:
        values = without_failed(
            values, flags.matches(publisher.failed)[flags.codes], options, notes
        )
    return values, stored.units


def genuine_in(value: Column, publisher: Publisher | None) -> tuple[float, ...]:
    """The code that `readings_in` leaves only where it is a reading."""
    stored = stored_as(publisher.elements if publisher else (), value.name)
    return (stored.missing,) if stored.wraps and stored.missing else ()


def _plain(table: Table, value: Column, publisher: Publisher) -> Stored:
    """Plain numbers where fields belong are a user's, unless they end in a code for "good"."""
    coded = value.share(value.matches(r"[-+]?(\d+\.?[15]|99999?\.?9)")) > 0.9
    if coded and value.matches(".*1").any() and len(value.entries) > 2:
        raise ValueError(
            f"{table.source} looks like {publisher.name}, but {value.name} has lost the comma "
            "before its quality codes. Read the original file."
        )
    return Stored()


def _unpacked(
    table: Table, value: Column, stored: Stored, publisher: Publisher
) -> tuple[Column, Column]:
    fields = value.entries.str.extract(f"^{stored.packed}$")
    if (wrong := fields["value"].isna().to_numpy() & ~value.absent()).any():
        raise ValueError(
            f"{table.where(value, int(wrong.argmax()))} is not a value with a quality code, as "
            f"{publisher.name} writes it. If a spreadsheet changed it, read the original file."
        )
    readings, flags = (fields[name].fillna("") for name in ("value", "quality"))
    return replace(value, entries=readings), replace(value, entries=flags)


def _in_counts(
    table: Table, value: Column, numbers: numpy.ndarray, publisher: Publisher, notes: list[str]
) -> bool:
    """Whether the numbers are as stored, and not in units that an order or a user chose."""
    if publisher.whole:
        return bool((numbers == numbers.round())[~numpy.isnan(numbers)].all())
    stored = {column: stored_as(publisher.elements, column.name) for column in table.columns}
    tenths = [column for column in table.columns if stored[column].counts > 1]
    if not stored[value].units or not all((c.matches(_WHOLE) | c.absent()).all() for c in tenths):
        return False
    for column in tenths:
        counts = column.text()[~column.absent()].astype(float)
        hot = (counts[counts < 999] > _HOTTEST).sum() > 0.05 * len(counts)
        if column.padded or (hot and stored[column].units == "°C"):
            return True
    if value in tenths:
        notes.append(
            f"{value.name} has only whole numbers, which are read as written. They may be tenths "
            f"of {stored[value].units}, as in NOAA's archive, or the units of an order."
        )
    return False


def units_in(table: Table, values: numpy.ndarray) -> str:
    """From a column of units, which must be the same for all readings."""
    for column in table.named(names.UNITS)[:1]:
        used = numpy.zeros(len(column.entries), bool)
        used[column.codes[~numpy.isnan(values)]] = True
        spelled = {key(u.replace("µ", "u").replace("μ", "u")) or u: u for u in column.text()[used]}
        units = [each for each in spelled.values() if each.lower() not in MISSING - {"m"}]
        if len(units) > 1:
            raise ValueError(
                f"{table.source} has values in several units: {', '.join(units[:5])}. Convert "
                f"them, or keep one kind with `level='{column.name}={units[0]}'`."
            )
        return "".join(units)
    return ""
