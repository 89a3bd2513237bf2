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


def _from_version_2(record: Record) -> Record:
    """A panel's model kept no ids, no origin of time, and only the bounds that were given.

    Where it has the stations' own covariance, that kernel holds their points and is anchored.
    """
    if (panel := record["extra"].get("panel")) is None:
        return {**record, "version": 3}
    structure, choices = record["structure"], panel["choices"] or {}
    unknown = (
        "time_origin time_step stations points learnt_bounds thresholds value_range validation"
    )
    added: Record = dict.fromkeys(unknown.split())
    added |= {"slant": choices.get("slant", 0), "usual_error": choices.get("usual_error")}
    if (spatial := structure["children"]["spatial_kernel"])[
        "kind"
    ] == "space/Empirical" and choices:
        added["points"] = record["state"]["spatial_kernel.locations"].double()
        spatial = {**spatial, "settings": {**spatial["settings"], "anchored": True}}
        structure = {**structure, "children": {**structure["children"], "spatial_kernel": spatial}}
    extra = {**record["extra"], "panel": added | panel}
    return {**record, "version": 3, "structure": structure, "extra": extra}


MIGRATIONS: dict[int, Callable[[Record], Record]] = {1: _from_version_1, 2: _from_version_2}
