"""Describe a model's structure in plain values, and rebuild it from a fixed list of classes.

A description never says what to import. Its `kind` is looked up in `_CLASSES`; any other module is
described as foreign, and can only be compared with an instance that the user supplies.
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import gpytorch
import torch
from gpytorch import constraints, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import Tensor, nn

from torch_stgp import kernels, means
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.kernels.graph import GraphAndDistance
from torch_stgp.kernels.parameters import attach_prior
from torch_stgp.kernels.spatial import Shared
from torch_stgp.kernels.stations import Anchored
from torch_stgp.means.cells import CellMeans
from torch_stgp.means.stations import StationMeans
from torch_stgp.means.timetable import Clock, Timetable
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.solvers.gaps.settings import GapSettings

Description = dict[str, Any]
FOREIGN = "foreign"

_TEMPORAL = (
    "Constant White Exponential Matern Cosine Seasonal TaylorPeriodic Rational DiagonalCorrelated "
    "Sum Product ByScale"
)
_SPATIAL = (
    "RBF Matern RQ Periodic Cosine Linear Polynomial PiecewisePolynomial SpectralMixture Constant "
    "Scale Additive Product"
)
_MEANS = "Zero Constant Linear"
_CLASSES: dict[str, Any] = {
    "model": SpatialTemporalGP,
    "list": nn.ModuleList,
    **{f"time/{name}": getattr(kernels, name) for name in _TEMPORAL.split()},
    **{f"space/{name}": getattr(gpytorch.kernels, f"{name}Kernel") for name in _SPATIAL.split()},
    "space/Nugget": kernels.Nugget,
    "space/Lattice": kernels.Lattice,
    "space/MovingLattice": kernels.MovingLattice,
    "space/Empirical": kernels.Empirical,
    "space/Anchored": Anchored,
    "space/Anisotropic": Anisotropic,
    "space/Coregional": kernels.Coregional,
    "space/Graph": kernels.Graph,
    "space/GraphAndDistance": GraphAndDistance,
    "space/Shared": Shared,
    "mean/CellMeans": CellMeans,
    "mean/StationMeans": StationMeans,
    "mean/Timetable": Timetable,
    **{f"mean/{name}": getattr(means, name) for name in means.__all__},
    **{f"mean/gpytorch/{name}": getattr(gpytorch.means, f"{name}Mean") for name in _MEANS.split()},
}
_KINDS = {cls: kind for kind, cls in _CLASSES.items()}
_SETTINGS = (
    "nu",
    "harmonics",
    "ard_num_dims",
    "power",
    "q",
    "num_mixtures",
    "columns",
    "trend",
    "elevated",
    "geographic",
    "period",
    "anchored",
    "spacing",
    "series",
    "slots",
    "unit_variance",
    "quantities",
    "margin",
)
_PRIORS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Gamma": ("concentration", "rate"),
    "Uniform": ("low", "high"),
    "SmoothedBox": ("a", "b", "sigma"),
    "Horseshoe": ("scale",),
}
_TRANSFORMS = {
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "softplus": (nn.Softplus(), inv_softplus),
    "exp": (torch.exp, torch.log),
    "none": (None, None),
}
_CONSTRAINTS = ("Interval", "GreaterThan", "LessThan", "Positive")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def is_listed(module: nn.Module) -> bool:
    """Whether it can be rebuilt from a file alone."""
    return type(module) in _KINDS


def describe(module: nn.Module, path: str = "", seen: dict[int, str] | None = None) -> Description:
    """Everything about `module` but the values of its tensors."""
    seen = {} if seen is None else seen
    if id(module) in seen:
        return {"kind": "shared", "with": seen[id(module)]}
    seen[id(module)] = path
    own = is_listed(module)
    node: Description = {"kind": _KINDS.get(type(module), FOREIGN), "label": type(module).__name__}
    node["settings"] = {
        name: _plain(vars(module)[name]) for name in _SETTINGS if own and name in vars(module)
    }
    if own and getattr(module, "active_dims", None) is not None:
        node["settings"]["active_dims"] = _plain(module.active_dims)
    if type(module) is gpytorch.means.LinearMean:
        node["settings"]["bias"] = module.bias is not None
    node["children"], node["constraints"] = {}, {}
    for name, child in module._modules.items():
        if isinstance(child, constraints.Interval):
            node["constraints"][name] = _describe_constraint(child)
        elif child is not None and not isinstance(child, priors.Prior):
            node["children"][name] = describe(child, f"{path}.{name}".lstrip("."), seen)
    registered = getattr(module, "_priors", {}).items()
    node["priors"] = {
        name: _describe_prior(module, name) for name, entry in registered if entry[0] is not None
    }
    if isinstance(module, SpatialTemporalGP):
        gaps = module.gaps and asdict(module.gaps)
        node["options"] = {"backend": module.backend, "gaps": gaps}
    return node


def _describe_constraint(constraint: Any) -> Description:
    function, name = constraint._transform, type(constraint).__name__
    transform = next((key for key, pair in _TRANSFORMS.items() if pair[0] is function), FOREIGN)
    if function is nn.functional.softplus or (type(function) is nn.Softplus and function.beta == 1):
        transform = "softplus"
    known = name in _CONSTRAINTS and type(constraint) is getattr(constraints, name)
    return {"kind": name if known and transform != FOREIGN else FOREIGN, "transform": transform}


def _describe_prior(module: Any, name: str) -> Description:
    """A prior holds a closure, so find its parameter by trying it on distinct values."""
    prior, closure, _ = module._priors[name]
    kind = type(prior).__name__.removesuffix("Prior")
    if (
        kind not in _PRIORS
        or type(prior) is not getattr(priors, f"{kind}Prior")
        or prior._transform
    ):
        return {"kind": FOREIGN}
    probe = object.__new__(type(module))  # copy.copy would share a GPyTorch kernel's attributes
    vars(probe).update(vars(module))
    probe._parameters = {
        key: torch.full_like(raw, 0.1 * (k + 1))
        for k, (key, raw) in enumerate(module.named_parameters(recurse=False))
    }
    for key in [key.removeprefix("raw_") for key in probe._parameters] + list(probe._parameters):
        if hasattr(probe, key) and torch.equal(closure(probe), getattr(probe, key)):
            arguments = [_plain(getattr(prior, argument)) for argument in _PRIORS[kind]]
            return {"kind": kind, "arguments": arguments, "parameter": key}
    return {"kind": FOREIGN}


def difference(saved: Description, given: Description, path: str = "model") -> str | None:
    """The first way in which two structures differ, if any. Priors and options may."""
    # A class that a file calls foreign may have joined the list since.
    known = [] if saved.get("kind") == FOREIGN else ["kind", "settings"]
    for key in ["label", *known, "with", "constraints"]:
        if saved.get(key) != given.get(key):
            return f"{path} is {saved.get(key)} in the file, but {given.get(key)} here"
    theirs, ours = saved.get("children", {}), given.get("children", {})
    if set(theirs) != set(ours):
        return f"{path} has the parts {list(theirs)} in the file, but {list(ours)} here"
    return next(filter(None, (difference(theirs[k], ours[k], f"{path}.{k}") for k in theirs)), None)


class ForeignError(ValueError):
    """The description holds something that is not in the list of classes."""


def build(node: Description, state: dict[str, Tensor], path: str = "", built: Any = None) -> Any:
    """A module of the structure described, whose tensors have the shapes in `state`."""
    built = {} if built is None else built
    if node["kind"] == "shared":
        return built[node["with"]]
    parts = [node, *node["constraints"].values(), *node["priors"].values()]
    if any(part["kind"] == FOREIGN for part in parts):
        raise ForeignError(
            f"The saved model has a module, constraint or prior of your own at "
            f"{path or 'its top'} ({node['label']}), and files hold no code. Build the same model "
            "and pass it: load(path, into=gp), or load_from_checkpoint(path, gp=gp)."
        )
    prefix = f"{path}." if path else ""
    children = {k: build(v, state, prefix + k, built) for k, v in node["children"].items()}
    own = {key.removeprefix(prefix): each for key, each in state.items() if key.startswith(prefix)}
    module = built[path] = _construct(node, children, own)
    for name, made in [
        *module.named_parameters(recurse=False),
        *module.named_buffers(recurse=False),
    ]:
        saved = own[name]
        if saved.numel() != made.numel() or saved.is_floating_point() != made.is_floating_point():
            raise ValueError(f"{prefix}{name} is not of the shape {tuple(made.shape)} and its kind")
        made.data = saved.clone()
    for name, constraint in node["constraints"].items():
        bounds = (state[f"{prefix}{name}.{side}_bound"] for side in ("lower", "upper"))
        module.add_module(name, _build_constraint(constraint, *bounds))
    for name, prior in node["priors"].items():
        if prior["kind"] not in _PRIORS or prior["parameter"].startswith("_"):
            raise KeyError(prior["kind"])
        arguments = (torch.tensor(each, dtype=torch.float64) for each in prior["arguments"])
        made = getattr(priors, f"{prior['kind']}Prior")(*arguments)
        attach_prior(module, name, made, prior["parameter"])
    return module


def _construct(node: Description, children: dict[str, Any], own: dict[str, Tensor]) -> Any:
    """With tensors of the shapes that its settings and its `own` saved ones call for."""
    kind, cls = node["kind"], _CLASSES[node["kind"]]
    settings = {key: value for key, value in node["settings"].items() if value is not None}
    sizes = ("harmonics", "ard_num_dims", "num_mixtures", "quantities")
    counts = (settings.get(name, 1) for name in sizes)
    if math.prod(map(int, counts)) > _MOST_UNSAVED + sum(each.numel() for each in own.values()):
        raise ValueError(f"{kind} has settings for more numbers than the file holds")
    if kind == "model":
        backend, gaps = node["options"]["backend"], node["options"]["gaps"]
        noise = torch.ones_like(own["raw_noise"])
        return cls(**children, noise=noise, backend=backend, gaps=gaps and GapSettings(**gaps))
    later = {name: settings.pop(name) for name in _ATTRIBUTES.get(kind, ()) if name in settings}
    arguments = _ARGUMENTS[kind](own, settings) if kind in _ARGUMENTS else settings
    if kind == "list":
        return cls(children.values())
    if kind in ("space/Additive", "space/Product"):
        combined = cls(*children["kernels"])
        if "active_dims" in settings:
            combined.active_dims = torch.tensor(settings["active_dims"])
        return combined
    module = cls(**children, **arguments)
    for name, value in later.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{kind} has the {name} {value}")
        setattr(module, name, value)
    return module


def _distinct_like(table: Tensor) -> Tensor:
    return torch.arange(table.numel(), dtype=torch.float64, device="cpu").view(table.shape)


def _unit_series(like: Tensor) -> list[float]:
    return [1.0] + [0.0] * (len(like) - 1)


def _covariates(own: dict[str, Tensor], _: Description) -> Description:
    keys = {name: own[f"{name[:-1]}_bits"].view(torch.float64) for name in ("times", "locations")}
    given = {name: each for name, each in keys.items() if len(each)}
    return {
        "values": own["values"].reshape(*map(len, given.values()), own["values"].shape[2]),
        **given,
    }


def _grid(own: dict[str, Tensor], settings: Description) -> Description:
    return {name: own[f"{name}_bits"].view(torch.float64) for name in "xy"} | settings


# For constructors that do not simply take the settings. `own` are a module's saved tensors.
_ARGUMENTS: dict[str, Callable[[dict[str, Tensor], Description], Description]] = {
    "time/Exponential": lambda own, settings: {},
    "time/ByScale": lambda own, settings: {"knots": own["knots"]},
    "time/Rational": lambda own, settings: {
        name: _unit_series(own[f"raw_{name}"]) for name in ("numerator", "denominator")
    },
    "space/Anchored": lambda own, settings: {"locations": own["locations"][:, :]},
    "space/Empirical": lambda own, settings: {
        "locations": _distinct_like(own["locations"]),
        "covariance": own["covariance"],
    },
    "space/Lattice": _grid,
    "space/MovingLattice": _grid,
    "space/Anisotropic": lambda own, settings: {
        "frame": own["frame"].view(len(own["frame"]), len(own["frame"])),
        "nu": settings["nu"],
        "height": 1.0 if settings["elevated"] else None,
    },
    "mean/gpytorch/Linear": lambda own, settings: {
        "input_size": own["weights"].numel(),
        "bias": settings["bias"],
    },
    "space/Graph": lambda own, settings: {"adjacency": own["adjacency"], **settings},
    "mean/CellMeans": lambda own, settings: _grid(own, settings) | {"table": own["table"]},
    "mean/Covariates": _covariates,
    "mean/StationMeans": lambda own, settings: {name: own[name] for name in ("locations", "table")},
    "mean/Timetable": lambda own, settings: {
        "clock": Clock(own["day"].item(), settings["slots"], own["changes"], own["offsets"]),
        **{name: own[name] for name in ("week", "off", "span", "exceptions")},
    },
}
# Settings that are set afterwards, each a number from 0 up.
_ATTRIBUTES = {
    "space/Anchored": ("anchored", "spacing", "series"),
    "space/Empirical": ("anchored", "spacing", "series"),
    "space/Lattice": ("period",),
    "space/MovingLattice": ("period",),
}
_MOST_UNSAVED = 1000  # some kernels take `ard_num_dims` without a number for each dimension


def _build_constraint(node: Description, lower: Tensor, upper: Tensor) -> Any:
    bounds = {"Interval": (0.0, 1.0), "GreaterThan": (0.0,), "LessThan": (0.0,), "Positive": ()}
    arguments, (transform, inverse) = bounds[node["kind"]], _TRANSFORMS[node["transform"]]
    constraint = getattr(constraints, node["kind"])(
        *arguments, transform=transform, inv_transform=inverse
    )
    constraint.lower_bound, constraint.upper_bound = lower.clone(), upper.clone()
    return constraint
