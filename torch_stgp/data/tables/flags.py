"""The columns that tell the quality of a table's values."""

import re

import numpy
import pandas

from torch_stgp.data.names import key, words_of
from torch_stgp.data.options import ReadOptions
from torch_stgp.data.quality import filters
from torch_stgp.data.tables.cells import Column, Table
from torch_stgp.data.tables.numbers import parse_numbers, share_numeric

_SUFFIX = r"(?i)(_attributes|flag|_qc)$"


def is_flag(column: Column) -> bool:
    return bool(re.search(_SUFFIX, column.name)) or filters.looks_like_quality(column.name)


def _is_of_another(flags: Column, value: Column, columns: list[Column]) -> bool:
    """Whether it is named after another column, as "rain_flag" is."""
    rest = "".join(
        w for w in words_of(re.sub(_SUFFIX, "", flags.name)) if not filters.looks_like_quality(w)
    )
    return rest != key(value.name) and any(
        key(c.name) == rest != "" for c in columns if c is not flags
    )


def screened(
    table: Table,
    value: Column,
    values: numpy.ndarray,
    spare: list[Column],
    options: ReadOptions,
    notes: list[str],
) -> numpy.ndarray:
    """The `values` of the rows, after the user's conditions. Other `spare` flags get a note."""
    qualities = [c for c in spare if is_flag(c) and not _is_of_another(c, value, table.columns)]
    for condition in filters.conditions_in(options, [column.name for column in qualities]):
        if column := table.find([], condition.name, "quality"):
            if share_numeric(column) > 0.5:
                met = condition.met_by_numbers(
                    parse_numbers(table, column, ReadOptions(decimal=options.decimal), [value]), {}
                )
            else:
                met = condition.met_by_text(column.text())
            values = filters.meeting(values, met[column.codes], condition, notes)
            qualities = [each for each in qualities if each is not column]
    for column in qualities:
        if len(column.entries) > 1:
            entries = column.text()[numpy.argsort(-numpy.bincount(column.codes))[:100]]
            if share_numeric(column) > 0.5:
                entries = pandas.to_numeric(pandas.Series(entries), errors="coerce").to_numpy(float)
            notes.append(filters.unapplied(column.name, entries))
    return values
