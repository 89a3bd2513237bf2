"""A `PanelModel` as the record of a file, and back: see docs/methods/format.md."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from torch_stgp.pipeline.calibration import Calibration
from torch_stgp.pipeline.directions import Direction, component_names
from torch_stgp.pipeline.encoding import Encoding
from torch_stgp.pipeline.geometries import encoding_for_model
from torch_stgp.pipeline.helpers import Help
from torch_stgp.pipeline.validation import Validation
from torch_stgp.storage import files
from torch_stgp.storage.migrations import Record


def write(model: Any, path: str | os.PathLike[str]) -> None:
    files.write(_packed(model), path)


def _packed(model: Any) -> Record:
    """The first member is the model itself, so it has no record of its own."""
    members = enumerate(model.members.items())
    context = model.encoding.record() | {
        "widths": model.widths,
        "choices": model.choices,
        "validation": model.validation and model.validation._asdict(),
        "calibration": model.calibration and model.calibration.record(),
        "help": model.help and asdict(model.help),
        "members": {name: _packed(each) if k else None for k, (name, each) in members},
        "directions": {name: each.record() for name, each in model.directions.items()},
    }
    return files.pack(model.gp, {"panel": context})


def read(build: Callable[..., Any], path: str | os.PathLike[str]) -> Any:
    """`build` makes a model from its Gaussian process, its encoding and its other fields."""
    record = files.record_in(files.read(path), str(path))
    if record["extra"].get("panel") is None:
        raise ValueError(
            f"{path} holds a bare Gaussian process, without its unit of time or its kind of "
            "coordinates. Make a model with 'stgp fit' or pipeline.fit."
        )
    gp = files.unpack(record)
    try:
        first = _unpacked(build, gp, context := record["extra"]["panel"])
        members = {
            name: _unpacked(build, files.unpack(each), each["extra"]["panel"]) if each else first
            for name, each in (context.get("members") or {}).items()
        }
        directions = {
            n: Direction.from_record(d) for n, d in (context.get("directions") or {}).items()
        }
        needed = [part for name in directions for part in component_names(name)]
        needed += [name for each in members.values() if each.help for name in each.help.weights]
        if lacking := set(needed) - set(members):
            raise KeyError(*sorted(lacking))
    except files.DAMAGE as error:
        raise ValueError(f"{path} is damaged: its model is not whole ({error!r}).") from error
    return replace(first, members=members, directions=directions)


def _unpacked(build: Callable[..., Any], gp: Any, context: Record) -> Any:
    encoding = Encoding.from_record(context, encoding_for_model(gp, context))
    if lacking := set(encoding.record()) - {*context, "effects"}:
        raise KeyError(*sorted(lacking))
    calibration, help = context.get("calibration"), context.get("help")
    model = build(
        gp,
        encoding,
        widths=context["widths"],
        choices=context["choices"],
        validation=context["validation"] and Validation(**context["validation"]),
        calibration=calibration and Calibration.from_record(calibration),
        help=help and Help(**help),
    )
    encoding.places.check(gp, model.axes)
    model.describe()
    return model
