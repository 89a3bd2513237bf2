"""Copies of modules that later changes do not reach, but whose gradients reach the originals."""

import copy
from collections import OrderedDict
from types import MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_stgp.kernels.links import linked

Module = TypeVar("Module", bound=nn.Module)


class Copier:
    """As `copy.deepcopy`, which fails on a tensor with a graph, a lock or a file, and cuts graphs.

    Floating tensors are cast to `dtype`, if there is one. What cannot be copied is shared.
    """

    def __init__(self, dtype: torch.dtype | None = None) -> None:
        self._dtype, self._copies, self._originals = dtype, dict[int, Any](), list[Any]()
        self.tracked: list[Tensor] = []  # the copies through which gradients pass

    def module(self, module: Module) -> Module:
        for tensor in [*module.parameters(), *module.buffers()]:
            self._copy(tensor)  # first, since any other attribute may hold one of them
        return self._copy(module)

    def _keep(self, original: Any, twin: Any) -> Any:
        self._copies[id(original)] = twin
        self._originals.append(original)  # so that no other object gets its id
        return twin

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in (dict, OrderedDict, set) and not value:  # as most of a module's hooks are
            return kind()
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, Tensor):
            return self._keep(value, self._tensor(value))
        if isinstance(value, nn.Module):
            return self._module(value)
        if kind in (dict, OrderedDict):
            twin = self._keep(value, kind())
            twin.update({key: self._copy(each) for key, each in value.items()})
            return twin
        if kind in (list, tuple):
            return self._keep(value, kind(map(self._copy, value)))
        if kind is MethodType:
            return MethodType(value.__func__, self._copy(value.__self__))
        return self._keep(value, self._other(value))

    def _tensor(self, tensor: Tensor) -> Tensor:
        if nn.parameter.is_lazy(tensor):  # of a layer that is never called
            return tensor
        dtype = self._dtype if self._dtype and tensor.is_floating_point() else tensor.dtype
        twin = linked(tensor).to(dtype, copy=True)
        self.tracked += [twin] * twin.requires_grad
        return twin

    def _module(self, module: nn.Module) -> nn.Module:
        if isinstance(module, torch.jit.ScriptModule):  # its own copy keeps the graph
            twin = self._keep(module, copy.deepcopy(module))
            self.tracked += [each for each in twin.parameters() if each.requires_grad]
            return twin
        twin = self._keep(module, object.__new__(type(module)))
        # A class's own `__deepcopy__` is passed over: GPyTorch's make new parameters.
        parametrised = nn.utils.parametrize.is_parametrized(module)  # these refuse to be asked
        twin.__setstate__(self._copy(dict(vars(module) if parametrised else module.__getstate__())))
        return twin

    def _other(self, value: Any) -> Any:
        memo = dict(self._copies)
        try:
            twin = copy.deepcopy(value, memo)
        except Exception:  # an object can refuse in any way
            return value
        made = (memo[key] for key in memo.keys() - self._copies.keys())
        cut = any(isinstance(each, Tensor) and each.requires_grad for each in made)
        return value if cut else twin
