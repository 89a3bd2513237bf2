"""Compiled code on disk: kept, checked, and made anew where that fails."""

import ctypes
import itertools

import pytest
from llvmlite import ir

from torch_stgp.kalman.numba_backend import machine_code

NEW_ENGINE = machine_code._engine.__wrapped__


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """Runs a function as a new process would. It returns how many have been compiled so far."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    compiled, engines = itertools.count(1), []
    monkeypatch.setattr(machine_code, "_engine", lambda: engines[-1])

    def build(symbol):
        module, number = ir.Module(), ir.IntType(64)
        function = ir.Function(module, ir.FunctionType(number, []), symbol)
        ir.IRBuilder(function.append_basic_block()).ret(number(next(compiled)))
        return module

    def run():
        engines.append(NEW_ENGINE())
        return ctypes.CFUNCTYPE(ctypes.c_int64)(machine_code.address_of("answer", build))()

    return run


def test_code_is_compiled_once(answer):
    assert (answer(), answer()) == (1, 1)


@pytest.mark.parametrize("kept", [0, 20, -1])
def test_a_damaged_file_is_replaced(answer, tmp_path, kept):
    answer()
    (file,) = tmp_path.rglob("*.o")
    file.write_bytes(file.read_bytes()[:kept])
    assert (answer(), answer()) == (2, 2)


def test_another_processor_gets_its_own(answer, monkeypatch):
    answer()
    triple, _, _, version = machine_code._processor()
    monkeypatch.setattr(machine_code, "_processor", lambda: (triple, "", "", version))
    assert answer() == 2


def test_without_a_folder_each_process_compiles(answer, tmp_path):
    (tmp_path / "cache").touch()
    assert (answer(), answer()) == (1, 2)
