"""Save and load models and posteriors as tensors and plain values, as docs/files.md describes."""

import os
import zipfile
from functools import partial
from typing import Any

import torch

from torch_stgp.inference.posterior import Posterior
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.storage import posteriors
from torch_stgp.storage.checkpoints import state_in
from torch_stgp.storage.description import ForeignError, build, describe, difference
from torch_stgp.storage.migrations import MIGRATIONS, Record
from torch_stgp.support.atomic import replacing

FORMAT, VERSION, CHECKPOINT_KEY = "torch_stgp", 2, "torch_stgp"


def save(gp: SpatialTemporalGP | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a model without data, or a posterior. An interrupted save leaves any old file whole."""
    if isinstance(gp, Posterior):
        model, state = posteriors.taken_apart(gp)
        write(pack(model, {"posterior": state}), path)
    else:
        write(pack(gp, {}), path)


def load(path: str | os.PathLike[str], into: SpatialTemporalGP | None = None) -> Any:
    """Read a model, a posterior or a `GPModule` checkpoint, onto the CPU. No code in it is run.

    A model that holds modules of your own needs `into`: an instance of the same structure, which
    gets the saved values and is returned. A posterior takes copies of its modules instead.
    """
    record = record_in(read(path), str(path))
    if (state := record["extra"].get("posterior")) is None:
        return unpack(record, into)
    return posteriors.rebuilt(state, partial(unpack, record), into)


def pack(gp: SpatialTemporalGP, extra: Record) -> Record:
    if not isinstance(gp, SpatialTemporalGP):
        raise ValueError(f"gp must be a SpatialTemporalGP or a Posterior, got {type(gp).__name__}.")
    parameters, first = dict(gp.named_parameters(remove_duplicate=False)), {}  # type: ignore[var-annotated]
    return {
        "format": FORMAT,
        "version": VERSION,
        "structure": describe(gp),
        "state": {name: value.detach().cpu().clone() for name, value in gp.state_dict().items()},
        "fixed": [name for name, each in parameters.items() if not each.requires_grad],
        "tied": {
            name: owner
            for name, each in parameters.items()
            if (owner := first.setdefault(id(each), name)) != name
        },
        "extra": extra,
    }


def unpack(record: Record, into: SpatialTemporalGP | None = None) -> SpatialTemporalGP:
    if into is not None:
        _require_match(record, into)
        names = into.state_dict().keys()
        into.load_state_dict({k: v for k, v in record["state"].items() if k in names}, strict=False)
        return into
    try:
        gp = build(record["structure"], record["state"])
        for name, owner in record["tied"].items():
            path, _, attribute = name.rpartition(".")
            setattr(gp.get_submodule(path), attribute, gp.get_parameter(owner))
        for name, parameter in gp.named_parameters():
            parameter.requires_grad = name not in record["fixed"]
        if not isinstance(gp, SpatialTemporalGP):
            raise TypeError("it is no model")
        gp.to(record["state"]["raw_noise"].dtype)
    except ForeignError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The saved model is damaged: cannot rebuild it ({error!r}).") from error
    return gp


def _require_match(record: Record, gp: SpatialTemporalGP) -> None:
    """Check everything first, so that a mismatch leaves `gp` untouched."""
    problem, state = difference(record["structure"], describe(gp)), record["state"]
    for name, value in gp.state_dict().items():
        if name in state and state[name].shape != value.shape:
            shapes = f"{tuple(state[name].shape)} in the file, but {tuple(value.shape)} here"
            problem = problem or f"{name} has shape {shapes}"
    for name, _ in gp.named_parameters():
        problem = problem or (None if name in state else f"{name} is not in the file")
    if problem:
        raise ValueError(f"The saved model has another structure: {problem}.")


def write(record: Record, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        torch.save(record, file)


def read(path: str | os.PathLike[str]) -> Any:
    with open(path, "rb") as file:
        try:
            # torch does not verify the archive's checksums, and would load a flipped bit.
            if (broken := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {broken}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged archive can fail in any way
            raise ValueError(
                f"{path} is damaged, or is not a torch_stgp model: it cannot be read as tensors "
                f"and plain values ({type(error).__name__})."
            ) from error


def record_in(content: Any, source: str) -> Record:
    """The model's record in what a file holds, checked, and in today's version."""
    record = content.get(CHECKPOINT_KEY, content) if isinstance(content, dict) else None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{source} is not a torch_stgp model.")
    version = record.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade torch_stgp."
        )
    parts = {"structure": dict, "state": dict, "fixed": list, "tied": dict, "extra": dict}
    known = version in (*MIGRATIONS, VERSION)
    if not (known and all(isinstance(record.get(k), t) for k, t in parts.items())):
        raise ValueError(f"{source} is damaged: parts of the model are missing.")
    while record["version"] != VERSION:
        record = MIGRATIONS[record["version"]](record)
    return {**record, "state": state_in(content, record["state"])}
