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
_PLAIN = ("flag", "qc", "quality", "qualifier")

Array = numpy.ndarray


def is_flag(column: Column) -> bool:
    return is_surely_flag(column) or filters.looks_like_quality(column.name)


def is_surely_flag(column: Column) -> bool:
    """Another, such as "quality_score", holds the values if nothing else can."""
    return bool(re.search(_SUFFIX, column.name)) or key(column.name) in _PLAIN


def _is_of_another(flags: Column, value: Column, table: Table) -> bool:
    """Whether it is named after another column, as "rain_flag" is."""
    words = words_of(re.sub(_SUFFIX, "", flags.name))
    rest = "".join(word for word in words if not filters.looks_like_quality(word))
    return rest not in ("", key(value.name)) and bool(table.without([flags]).named([rest]))


def _met(condition: filters.Condition, table: Table, column: Column, decimal: str | None) -> Array:
    """For each entry. The codes that the user calls missing are those of the values."""
    if not share_numeric(column) > 0.5:
        return condition.met_by_text(column.text())
    numbers = parse_numbers(table, column, ReadOptions(decimal=decimal), table.columns)
    return condition.met_by_numbers(numbers, {})


def screened(
    table: Table,
    value: Column,
    values: Array,
    spare: list[Column],
    options: ReadOptions,
    notes: list[str],
) -> Array:
    """The `values` of the rows, after the user's conditions. Other `spare` flags get a note."""
    qualities = [c for c in spare if is_flag(c) and not _is_of_another(c, value, table)]
    for condition in filters.conditions_in(options, [column.name for column in qualities]):
        if column := table.find([], condition.name, "quality"):
            met = _met(condition, table, column, options.decimal)
            values = filters.meeting(values, met[column.codes], condition, notes)
            qualities = [each for each in qualities if each is not column]
    for column in qualities:
        if len(column.entries) > 1:
            entries = column.text()[numpy.argsort(-numpy.bincount(column.codes))[:100]]
            if share_numeric(column) > 0.5:
                entries = pandas.to_numeric(pandas.Series(entries), errors="coerce").to_numpy(float)
            notes.append(filters.unapplied(column.name, entries))
    return values
