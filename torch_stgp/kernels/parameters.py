"""Hyperparameters in physical units, on top of GPyTorch's constraints and priors."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypedDict

import gpytorch
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from torch_stgp.kernels.fixed import FixedParameter
from torch_stgp.kernels.links import assign, read
from torch_stgp.support.tensors import as_tensor


class Options(TypedDict, total=False):
    """What every kernel accepts beside its parameters, each keyed by parameter name."""

    fixed: Iterable[str] | None
    priors: Mapping[str, Prior] | None
    constraints: Mapping[str, Interval] | None


def positive() -> Interval:
    """Positivity by logarithm, under which a change of units is only a shift."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Hyperparameter:
    """Declares a hyperparameter of a kernel of your own, as in `rate = Hyperparameter()`.

    `kernel.rate` is then read and set in physical units, while the optimiser works on the
    unconstrained parameter `raw_rate`. If it is set from a tensor that has a graph, gradients reach
    that tensor too. A value of the wrong shape, or beyond the constraint, raises `ValueError`.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.raw_name = name, f"raw_{name}"

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        return self.decode(module, read(getattr(module, self.raw_name)))

    def __set__(self, module: Any, value: Any) -> None:
        raw = getattr(module, self.raw_name)
        value = as_tensor(value, self.name).to(raw.device, torch.float64)
        if value.ndim and value.numel() != raw.numel():
            raise ValueError(f"{self.name} has shape {tuple(raw.shape)}, got {tuple(value.shape)}.")
        value = value.reshape(raw.shape) if value.ndim else value.expand(raw.shape)
        assign(raw, self.encode(module, value), self.name)

    def decode(self, module: Any, raw: Tensor) -> Tensor:
        return getattr(module, f"{self.raw_name}_constraint").transform(raw)

    def encode(self, module: Any, value: Tensor) -> Tensor:
        constraint = getattr(module, f"{self.raw_name}_constraint")
        raw = constraint.inverse_transform(value)
        if not torch.isfinite(raw).all():
            low, high = constraint.lower_bound.tolist(), constraint.upper_bound.tolist()
            raise ValueError(
                f"{self.name} must lie strictly between {low} and {high}, got {value.tolist()}."
            )
        return raw


class Number(Hyperparameter):
    """A `Hyperparameter` that is one number. More would broadcast against times or locations."""

    def decode(self, module: Any, raw: Tensor) -> Tensor:
        value = super().decode(module, raw)
        return self._single(value).reshape(()) if value.ndim else value

    def encode(self, module: Any, value: Tensor) -> Tensor:
        return self._single(super().encode(module, self._single(value)))

    def _single(self, value: Tensor) -> Tensor:
        if value.numel() != 1:
            raise ValueError(
                f"{self.name} and its bounds must be one number each, got shape "
                f"{tuple(value.shape)}. All panels of a batch share one model."
            )
        return value


def _read(name: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, name)


def _assign(name: str, module: gpytorch.Module, value: Tensor) -> None:
    setattr(module, name, value)


def attach_prior(module: gpytorch.Module, name: str, prior: Prior, parameter: str) -> None:
    """Register a prior on any GPyTorch module, with closures that can be pickled."""
    if not hasattr(module, parameter):
        raise ValueError(f"{type(module).__name__} has no parameter {parameter!r}.")
    closures = partial(_read, parameter), partial(_assign, parameter)
    gpytorch.Module.register_prior(module, name, prior.double(), *closures)


class Assignable:
    """Lets a module's hyperparameters be set from an `nn.Parameter`, as from any other tensor."""

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(getattr(type(self), name, None), Hyperparameter | property):
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)


class Parametrised(Assignable, gpytorch.Module):
    """A module whose `Hyperparameter` attributes are float64, constrained and picklable."""

    def declare(
        self,
        values: Mapping[str, Any],
        *,
        fixed: Iterable[str] | None = None,
        priors: Mapping[str, Prior] | None = None,
        constraints: Mapping[str, Interval] | None = None,
    ) -> None:
        """Create the hyperparameters. Every kernel's constructor passes its `**options` on to this.

        Args:
            values: The starting value of each `Hyperparameter` of the class, by name.
            fixed: The names of those that are not to be learnt.
            priors: A GPyTorch prior for any of them, by name.
            constraints: A GPyTorch constraint for any of them, by name. The others are positive.

        Raises:
            ValueError: If an option names no hyperparameter, or a value breaks its constraint.
        """
        fixed = [fixed] if isinstance(fixed, str) else list(fixed or ())
        priors, constraints = priors or {}, constraints or {}
        for option, names in [("fixed", fixed), ("priors", priors), ("constraints", constraints)]:
            if unknown := sorted(set(names) - set(values)):
                raise ValueError(
                    f"{option} names {unknown}, but {type(self).__name__} has only {list(values)}."
                )
        for name, value in values.items():
            raw = torch.zeros(as_tensor(value, name).shape, dtype=torch.float64)
            kind = FixedParameter if name in fixed else torch.nn.Parameter
            self.register_parameter(f"raw_{name}", kind(raw, name not in fixed))
            constraint = constraints.get(name) or positive()
            super().register_constraint(f"raw_{name}", constraint.double())
            setattr(self, name, value)
        for name, prior in priors.items():
            self.register_prior(f"{name}_prior", prior, name)

    def register_constraint(
        self, param_name: str, constraint: Interval, replace: bool = True
    ) -> None:
        """As in GPyTorch, but the parameter keeps its value if the new bounds allow it."""
        name = param_name.removeprefix("raw_")
        if not isinstance(getattr(type(self), name, None), Hyperparameter):
            super().register_constraint(param_name, constraint, replace)
            return
        value = getattr(self, name).detach()
        super().register_constraint(f"raw_{name}", constraint.to(value), replace)
        inside = (constraint.lower_bound < value) & (value < constraint.upper_bound)
        if inside.all() and constraint.initial_value is None:
            setattr(self, name, value)

    def register_prior(
        self, name: str, prior: Prior, param_or_closure: Any, setting_closure: Any = None
    ) -> None:
        """As in GPyTorch, but a prior given by parameter name can be pickled."""
        if isinstance(param_or_closure, str):
            attach_prior(self, name, prior, param_or_closure)
        else:
            super().register_prior(name, prior.double(), param_or_closure, setting_closure)

    def hyperparameter_names(self) -> list[str]:
        """The names of this module's own hyperparameters."""
        return [name.removeprefix("raw_") for name in self._parameters if name.startswith("raw_")]

    def extra_repr(self) -> str:
        names = [name for name in self.hyperparameter_names() if hasattr(self, name)]
        return ", ".join(f"{name}={getattr(self, name).tolist()}" for name in names)


def with_default_bounds(options: Options, **bounds: tuple[float, float]) -> Options:
    """Add interval constraints for parameters that the caller left unconstrained."""
    defaults = {name: Interval(*limits) for name, limits in bounds.items()}
    return {**options, "constraints": {**defaults, **(options.get("constraints") or {})}}
