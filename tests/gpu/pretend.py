"""A second device, whose numbers live on the CPU but obey CUDA's rules, and which counts its work.

Importing this registers the device with torch for good, so it needs a process of its own.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from typing import ClassVar
from unittest import mock

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

work = Counter()  # "operators", "waits" for the device, and bytes "sent" to it
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Their result has a size, or a verdict, that the host must wait for.
WAITING = set(
    """_local_scalar_dense equal nonzero masked_select bincount isin _unique2 unique_dim
    unique_consecutive _linalg_check_errors _linalg_eigh _linalg_svd""".split()
)


class Card(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to a GPU."""

    free = total = 2**36
    largest = total  # bytes of a tensor, beyond which it runs out of memory

    def mem_get_info(self, _):
        return self.free, self.total

    def memory_reserved(self, _):
        return 0

    memory_allocated = memory_reserved


backend_registration._setup_privateuseone_for_python_backend("card", card := Card())
torch._C._set_only_lift_cpu_tensors(True)  # `torch.tensor` then copies as it does for CUDA
DEVICE = torch.device("card:0")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if (size := host.untyped_storage().nbytes()) > card.largest:
            raise torch.OutOfMemoryError(
                f"CUDA out of memory. Tried to allocate {size} bytes. GPU 0 has a total capacity"
            )
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, storage_size=size, **layout
        )
        torch._C._set_conj(tensor, host.is_conj())
        tensor.host = host
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def __reduce_ex__(self, _):
        return _rebuilt, (self.host, self.requires_grad, isinstance(self, torch.nn.Parameter))

    def __deepcopy__(self, _):
        return _rebuilt(self.host.clone(), *self.__reduce_ex__(0)[1][1:])

    def __repr__(self):
        return f"Remote({self.host})"

    def __format__(self, specification):
        return format(self.cpu(), specification)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


def _rebuilt(host, tracked, parameter):
    tensor = Remote(host).requires_grad_(tracked)
    return torch.nn.Parameter(tensor, tracked) if parameter else tensor


class Generator(torch.Generator):
    """Torch hands operators a new wrapper of it, so its device is noted under its address."""

    devices: ClassVar = {}

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.devices[self._cdata] = torch.device(device)

    device = property(lambda self: Generator.devices.get(self._cdata, torch.device("cpu")))


def _mapped(function, tree):
    """Of its tensors. Torch's own `tree_map` would take most of the time."""
    if isinstance(tree, torch.Tensor):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _mapped(function, each) for key, each in tree.items()}
    if isinstance(tree, list | tuple):
        return getattr(tree, "_make", type(tree))([_mapped(function, each) for each in tree])
    return tree


def tensors_in(*tree):
    _mapped((found := []).append, tree)
    return found


def on_host(tree):
    return _mapped(lambda each: getattr(each, "host", each), tree)


def require_one_device(name, args, kwargs, writes):
    """CPU tensors may only be scalars that are read, or indices into a tensor on the device."""
    others = (args[0], args[2:]) if name in INDEXING else (args, kwargs)
    strays = [each for each in tensors_in(others) if each.is_cpu]
    if any(each.ndim or (writes and each is args[0]) for each in strays):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if name in ("mm", "bmm", "mv", "dot") and args[0].dtype in (torch.long, torch.bool):
        raise RuntimeError(f"{name} is not implemented for whole numbers on CUDA")


def waits(name, args):
    """Indices on the host are sent first, and a mask is searched, unless it only fills."""
    if name not in INDEXING:
        return name in WAITING
    fills = name != "index" and len(args[1]) == 1 and not args[2].ndim
    indices = [each for each in args[1] if each is not None]
    return sum(each.is_cpu or (each.dtype == torch.bool and not fills) for each in indices)


def dispatch(operator, args, kwargs):
    name, writes = operator.overloadpacket.__name__, operator._schema.is_mutable
    given = any(isinstance(each, Remote) for each in tensors_in(args, kwargs))
    wanted = given if kwargs.get("device") is None else kwargs["device"].type == DEVICE.type
    if not (given or wanted):
        return operator(*args, **kwargs)
    work["operators"] += not operator.is_view
    if name in ("copy_", "_to_copy"):
        source, target = args[name == "copy_"], not args[0].is_cpu if writes else wanted
        work["waits"] += source.is_cpu == target and bool(source.ndim or not source.is_cpu)
        work["sent"] += source.nbytes * source.is_cpu
    elif given:
        require_one_device(name, args, kwargs, writes)
        work["waits"] += waits(name, args)
    if kwargs.get("generator") and Generator.device.fget(kwargs["generator"]).type == "cpu":
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    plain = on_host(kwargs) | ({"device": torch.device("cpu")} if "device" in kwargs else {})
    results = operator(*on_host(args), **plain)
    if not writes:
        return _mapped(Remote, results) if wanted else results
    changed = kwargs.get("out", args[0])
    if isinstance(changed, Remote) and changed.shape != changed.host.shape:  # as by `squeeze_`
        with torch.utils._mode_utils.no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            host = changed.host
            changed.as_strided_(host.shape, host.stride(), host.storage_offset())
    return changed


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return dispatch(operator, args, kwargs or {})


def from_host(function):
    """`function` of CPU tensors, as one operator on the device."""

    def call(*arguments, **options):
        work["operators"] += 1
        with _disable_current_modes():
            results = function(*on_host(arguments), **on_host(options))
        return _mapped(Remote, results)

    return call


@contextmanager
def plugged_in():
    def matmul(left, other, out=None):  # its `out` asks for a storage, which a wrapper lacks
        return left @ other if out is None else out.copy_(left @ other)

    stand_ins = {
        "Generator": Generator,
        "matmul": matmul,
        "autocast": lambda *_, **__: nullcontext(),
    }
    with ExitStack() as stack, _Factories():
        stack.enter_context(mock.patch.multiple(torch, **stand_ins))
        yield
