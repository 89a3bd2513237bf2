"""Compile LLVM's instructions for this processor, keep the result on disk, and load it.

This takes only llvmlite, which is Numba's binding to LLVM. The rest of Numba would need longer to
start than a small job does to run.
"""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding, ir

from torch_stgp.support import progress
from torch_stgp.support.atomic import replacing

_CHECKSUM = hashlib.sha256().digest_size  # bytes at the start of a file
_loading = threading.RLock()


def address_of(name: str, build: Callable[[str], ir.Module]) -> int:
    """Of the function that `build` defines, given a symbol for it. It stays loaded for good.

    `name` must change whenever the instructions would, since they are built only once on a machine.
    """
    symbol = f"{name}_{hashlib.sha256(repr(_processor()).encode()).hexdigest()[:12]}"
    with _loading:
        if not (address := _engine().get_function_address(symbol)):
            if (code := _read(symbol)) is None:
                with progress.compiling():
                    _write(symbol, code := _compiled(build(symbol)))
            _engine().add_object_file(binding.ObjectFileRef.from_data(code))
            _engine().finalize_object()
        return int(address or _engine().get_function_address(symbol))


@cache
def _processor() -> tuple[str, str, str, tuple[int, ...]]:
    """Its kind, its name and its features, and the version of LLVM."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot find them on every system
        features = ""
    triple, name = binding.get_process_triple(), binding.get_host_cpu_name()
    return triple, name, features, binding.llvm_version_info


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features, _ = _processor()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=2, reloc=relocation, jit=True)


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())


def _compiled(instructions: ir.Module) -> bytes:
    machine = _target_machine()
    instructions.triple, instructions.data_layout = machine.triple, str(machine.target_data)
    module = binding.parse_assembly(str(instructions), binding.create_context())
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False  # all is in vectors already
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def _folders() -> Iterator[Path]:
    """Where code may be kept, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "torch_stgp"
        return
    yield Path(__file__).with_name("__pycache__")
    import pooch  # which is slow to load, and is needed only here

    yield Path(pooch.os_cache("torch_stgp")) / "compiled"


def _read(symbol: str) -> bytes | None:
    """None if there is no such file, or only a damaged one."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{symbol}.o").read_bytes()
            if hashlib.sha256(code := content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
                return code
        if os.access(folder, os.W_OK):  # it would have been written here
            break
    return None


def _write(symbol: str, code: bytes) -> None:
    """If no folder can be written to, every process compiles for itself."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / f"{symbol}.o") as file:
                file.write_bytes(hashlib.sha256(code).digest() + code)
            return
