"""Which columns hold the readings. Any other that may hold some is named in a note."""

import re

import numpy
import pandas

from torch_stgp.data import names
from torch_stgp.data.assembly.records import NotHeldError
from torch_stgp.data.names import key
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.flags import is_flag, is_surely_flag
from torch_stgp.data.tables.numbers import share_numeric
from torch_stgp.data.tables.roles import Roles, may_hold_readings
from torch_stgp.data.tables.times import repeats_time
from torch_stgp.data.tables.values import flags_of, stored_as

_USUAL = {*names.KNOWN, *names.DESCRIPTIVE, *names.COUNTER, *names.ELEMENT}


def _is_unknown(column: Column) -> bool:
    """Whether its name says nothing against its holding readings."""
    if key(column.name) in _USUAL and len(column.name) > 1:
        return False
    return bool(column.name) and not is_flag(column) and not column.name.startswith("Unnamed: ")


def with_values(
    table: Table,
    roles: Roles,
    times: pandas.Index,
    rows: numpy.ndarray,
    options: ReadOptions,
    notes: list[str],
    listed: bool,
) -> Roles:
    """`times[rows]` are those of the table's rows. `listed` says if there is a list of stations."""
    ids = roles.station.name.split("+") if roles.station else []
    spare = table.without([*roles.values, *roles.axes, *roles.time.values()]).columns
    spare = [c for c in spare if c.name not in ids and not repeats_time(c, times, rows)]
    if roles.publisher:
        spare = [c for c in spare if not re.fullmatch(roles.publisher.others, key(c.name))]
    if roles.owners or (options.value and not listed):
        values = [_value_column(table, roles, spare, options)]
    elif listed:  # a column that the list lacks is refused later, by name
        values = roles.values + list(filter(_is_unknown, spare))
    else:
        values = [column for column in roles.values if not repeats_time(column, times, rows)]
    if not values:
        raise ValueError(f"{table.source} has no column of values beside its times.")
    spare = [c for c in spare if c not in (*values, flags_of(table, values[0], roles.publisher))]

    unread = [c for c in spare if not is_flag(c) and may_hold_readings(c, roles.owners)]
    if listed and not roles.owners and unread:
        notes.append(
            f"These columns are not in `stations`, and are not read: {table.names(unread)}."
        )
    elif not (roles.owners or listed or options.value) and (named := [c for c in spare if c.name]):
        notes.append(f"These columns are not read as series: {table.names(named)}.")
    # A column of heights that change gets a note of its own.
    elif not options.value and (
        unread := [c for c in unread if key(c.name) not in names.ELEVATION]
    ):
        notes.append(
            f"These columns also hold numbers, and are not read: {table.names(unread)}. To read "
            "one, name it with `value`."
        )
    return roles._replace(values=values, spare=spare)


def _value_column(table: Table, roles: Roles, spare: list[Column], options: ReadOptions) -> Column:
    if options.value and not table.called(options.value):
        raise NotHeldError(
            f"{table.source} has no column {options.value!r} for `value`, only {table.names()}."
        )
    if named := table.find(names.VALUE, options.value, "value"):
        return named
    heights = names.ELEVATION if options.elevation is None else [key(options.elevation)]
    unknown = list(filter(_is_unknown, spare))
    others = [column for column in unknown if key(column.name) not in heights]
    elements = roles.publisher.elements if roles.publisher else ()
    found = (
        [c for c in others if share_numeric(c) > 0.5 or stored_as(elements, c.name).packed]
        or [c for c in spare if not is_flag(c) and may_hold_readings(c, roles.owners)]
        or others
        or unknown
        or [c for c in spare if not is_surely_flag(c) and may_hold_readings(c, roles.owners)]
    )
    if len(found) != 1:
        what = (
            f"several columns of values: {table.names(found)}" if found else "no column of values"
        )
        hint = ", or several with `quantities`" * bool(found)
        raise ValueError(f"{table.source} has {what}. Choose one with `value`{hint}.")
    return found[0]
