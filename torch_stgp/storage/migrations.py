"""Bring the record of an older format up to date, one version at a time."""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]


def _from_version_1(record: Record) -> Record:
    """A panel's model had no offset, bounds, widths or elevations, and made no choices."""
    extra = record["extra"]
    if isinstance(panel := extra.get("panel"), dict):
        added: Record = {
            "origin": 0.0,
            "bounds": None,
            "widths": [1.0, 1.0],
            "terrain": None,
            "spacing": 0.0,
            "choices": None,
        }
        extra = {**extra, "panel": {**added, **panel}}
    return {**record, "version": 2, "extra": extra}


MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: _from_version_1}
