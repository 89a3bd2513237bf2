"""Save and load models and posteriors as tensors and plain values: see docs/methods/format.md."""

import os
import warnings
import zipfile
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from gpytorch.priors import Prior
from torch.torch_version import TorchVersion

from torch_stgp.inference.posterior import Posterior
from torch_stgp.kernels.fixed import FixedParameter, set_learnt
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.storage import posteriors
from torch_stgp.storage.checkpoints import state_in
from torch_stgp.storage.checks import GROWTH, require_compact, require_finite
from torch_stgp.storage.description import ForeignError, build, describe, difference
from torch_stgp.storage.migrations import MIGRATIONS, Record
from torch_stgp.storage.plain import NUMPY_STAND_INS, foreign_types, plain
from torch_stgp.support.atomic import replacing

FORMAT, VERSION, CHECKPOINT_KEY = "torch_stgp", 3, "torch_stgp"
# Wrong contents can make the code that takes them fail in any of these ways.
DAMAGE = (LookupError, TypeError, AttributeError, ValueError, RuntimeError, ArithmeticError)


def save(gp: SpatialTemporalGP | Posterior, path: str | os.PathLike[str]) -> None:
    """Write a model or a posterior to a file. An interrupted save leaves any old file whole.

    Args:
        gp: A model, which is saved without data, or a posterior, which is saved with its data.
        path: The file to write.

    Raises:
        ValueError: If `load` would refuse the file, as when a hyperparameter is not finite.
        OSError: If the file cannot be written.

    Examples:
        >>> import gpytorch
        >>> from torch_stgp import SpatialTemporalGP, kernels, load, save
        >>> gp = SpatialTemporalGP(gpytorch.kernels.RBFKernel(), kernels.Matern(), noise=0.25)
        >>> save(gp, "gp.pt")
        >>> load("gp.pt").noise.item()
        0.25
    """
    if isinstance(gp, Posterior):
        model, state = posteriors.taken_apart(gp)
        write(pack(model, {"posterior": state}), path)
    else:
        write(pack(gp, {}), path)


def load(path: str | os.PathLike[str], into: SpatialTemporalGP | None = None) -> Any:
    """Read a model, a posterior or a `GPModule` checkpoint, onto the CPU. No code in it is run.

    Args:
        path: A file of this release or of any earlier one.
        into: A model of the same structure, which is needed if the saved one held modules of your
            own. It gets the saved values and is returned. For a posterior it only gives the
            structure, and is left as it is.

    Returns:
        A `Posterior` if the file holds one, and else a `SpatialTemporalGP`.

    Raises:
        ValueError: If the file is damaged, foreign, or from a later release; or if it needs `into`,
            and that is missing or has another structure.
        OSError: If the file cannot be opened.
    """
    record = record_in(read(path), str(path))
    if (state := record["extra"].get("posterior")) is not None:
        return posteriors.rebuilt(state, partial(unpack, record), into)
    gp = unpack(record, into)
    if (transform := record["extra"].get("panel", {}).get("transform", "none")) != "none":
        warnings.warn(
            f"{path} holds a model of values under the transform {transform!r}, which `load` does "
            "not apply. Use pipeline.PanelModel.load: its `encode` gives the tensors for its `gp`.",
            stacklevel=2,
        )
    return gp


def pack(gp: SpatialTemporalGP, extra: Record) -> Record:
    """The record of a model. One that `unpack` would refuse is refused now."""
    if not isinstance(gp, SpatialTemporalGP):
        raise ValueError(f"gp must be a SpatialTemporalGP or a Posterior, got {type(gp).__name__}.")
    parameters, first = dict(gp.named_parameters(remove_duplicate=False)), {}  # type: ignore[var-annotated]
    record = {
        "format": FORMAT,
        "version": VERSION,
        "structure": describe(gp),
        "state": {name: value.detach().cpu().clone() for name, value in gp.state_dict().items()},
        "fixed": [name for name, each in parameters.items() if not each.requires_grad],
        "declared_fixed": [n for n, each in parameters.items() if isinstance(each, FixedParameter)],
        "tied": {
            name: owner
            for name, each in parameters.items()
            if (owner := first.setdefault(id(each), name)) != name
        },
        "extra": extra,
    }
    record = plain(record)
    try:
        if kind := next(foreign_types(record), None):
            raise ValueError(f"one of its settings is a {kind.__name__}, and no plain value")
        require_finite(gp, record["state"])
        with suppress(ForeignError), torch.random.fork_rng(devices=[]):  # constructors may draw
            _rebuilt(record)
    except DAMAGE as error:
        raise ValueError(
            f"This model cannot be saved, since it could not be loaded: {error}."
        ) from error
    return record


def unpack(record: Record, into: SpatialTemporalGP | None = None) -> SpatialTemporalGP:
    """The model of a record. Everything is checked first, so that an error leaves `into` alone."""
    try:
        if into is None:
            return _rebuilt(record)
        if not (problem := _mismatch(record, into)):
            require_finite(into, record["state"])
    except ForeignError:
        raise
    except DAMAGE as error:
        raise ValueError(f"The saved model is damaged: cannot rebuild it ({error!r}).") from error
    if problem:
        raise ValueError(f"The saved model has another structure: {problem}.")
    names = into.state_dict().keys() - prior_names(into)
    into.load_state_dict({k: v for k, v in record["state"].items() if k in names}, strict=False)
    return into


def prior_names(gp: SpatialTemporalGP) -> set[str]:
    """The entries of its `state_dict` that belong to priors."""
    modules = gp.named_modules(remove_duplicate=False)
    return {
        f"{path}.{k}"
        for path, each in modules
        if isinstance(each, Prior)
        for k in each.state_dict()
    }


def _rebuilt(record: Record) -> SpatialTemporalGP:
    gp = build(record["structure"], record["state"])
    if not isinstance(gp, SpatialTemporalGP):
        raise TypeError("it is no model")
    for name, owner in record["tied"].items():
        path, _, attribute = name.rpartition(".")
        if gp.get_parameter(name).shape != gp.get_parameter(owner).shape:
            raise ValueError(f"{name} cannot be one with {owner}")
        setattr(gp.get_submodule(path), attribute, gp.get_parameter(owner))
    for name, parameter in gp.named_parameters():
        set_learnt(parameter, name not in record["fixed"])
        if "declared_fixed" in record:  # else each stays as its constructor has made it
            declared = name in record["declared_fixed"]
            parameter.__class__ = FixedParameter if declared else torch.nn.Parameter
    require_finite(gp, record["state"])
    return gp.to(record["state"]["raw_noise"].dtype)


def _mismatch(record: Record, gp: SpatialTemporalGP) -> str | None:
    problem, state, priors = (
        difference(record["structure"], describe(gp)),
        record["state"],
        prior_names(gp),
    )
    for name, value in gp.state_dict().items():
        if name in state and name not in priors and state[name].shape != value.shape:
            shapes = f"{tuple(state[name].shape)} in the file, but {tuple(value.shape)} here"
            problem = problem or f"{name} has shape {shapes}"
    for name, _ in gp.named_parameters():
        problem = problem or (None if name in state else f"{name} is not in the file")
    return problem


def write(record: Record, path: str | os.PathLike[str]) -> None:
    with replacing(path) as temporary, open(temporary, "wb") as file:
        torch.save(record, file)


def read(path: str | os.PathLike[str]) -> Any:
    if TorchVersion(torch.__version__) < "2.10":
        warnings.warn(
            f"torch {torch.__version__} has a flaw by which a crafted file can run code, even with "
            "weights_only=True (CVE-2026-24747). Load only files that you trust, or upgrade to "
            "torch 2.10 or later.",
            stacklevel=3,
        )
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            if sum(each.file_size for each in archive.infolist()) > GROWTH * os.path.getsize(path):
                raise zipfile.BadZipFile("it unpacks to far more than its size")
            # torch does not verify the archive's checksums, and would load a flipped bit.
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {broken}")
            file.seek(0)
            with torch.serialization.safe_globals(NUMPY_STAND_INS):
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
    known = isinstance(version, int) and version in (*MIGRATIONS, VERSION)
    if not (known and all(isinstance(record.get(k), t) for k, t in parts.items())):
        raise ValueError(f"{source} is damaged: parts of the model are missing.")
    try:
        require_compact(record["state"])  # before anything reads its numbers
        record = {**record, "state": state_in(content, record["state"])}
        if not all(isinstance(each, dict) for each in record["extra"].values()):
            raise ValueError("what it holds beside the model is no dictionary")
        # The known errors of a Lightning module may well be one number, expanded.
        beside = [each for name, each in record["extra"].items() if name != "training"]
        require_compact([record["structure"], record["state"], beside])
        while record["version"] != VERSION:
            record = MIGRATIONS[record["version"]](record)
    except DAMAGE as error:
        raise ValueError(f"{source} is damaged: {error}.") from error
    return record
