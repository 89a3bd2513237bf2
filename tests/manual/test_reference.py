"""The reference has every public name and flag, and says what each takes and returns."""

import doctest
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys

import pytest

import torch_stgp
from scripts.manual import commands
from scripts.manual.examples import ROOT
from torch_stgp import kernels
from torch_stgp.cli import main
from torch_stgp.cli.flags import COMMANDS

# Methods that other parts of the package need, and that users are not promised.
INTERNAL = {
    "Panel": {"axes", "calendar", "columns", "quantity"},
    "TemporalKernel": {"diagonal", "hyperparameter_names", "state_space"},
    "SpatialTemporalGP": {"declare", "hyperparameter_names"},
    "ByScale": {"log_weights", "penalty"},
    "Hyperparameter": {"decode", "encode"},
    "Nugget": {"declare", "hyperparameter_names"},
    "Graph": {"declare", "extent", "hyperparameter_names"},
    "Coregional": {"declare", "hyperparameter_names", "numbers"},
    "Empirical": {"identified"},
    **dict.fromkeys(
        ["Lattice", "MovingLattice"],
        frozenset("declare extent hyperparameter_names modes roughness sites spectrum".split()),
    ),
    "Linear": {"features"},
    "Holdout": {"lead", "masks", "origin_rows"},
    "PanelModel": {"basis", "estimate", "given", "notes", "of", "transform_of", "validate"},
    "DampedSine": {"samples"},
}
NOT_CALLED_BY_USERS = (".Posterior", ".Prediction", ".training_step", ".test_step")


def listed_names():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    for name, members in re.findall(r"(?m)^::: (\S+)(?:\n.*members: \[(.*)\])?", text):
        yield name
        yield from (f"{name}.{member}" for member in members.split(", ") if member)


LISTED = sorted(listed_names())


def own_methods(cls):
    """Those that this package adds: no overrides of a library's, and none that `cls` describes."""
    if issubclass(cls, kernels.TemporalKernel) and cls is not kernels.TemporalKernel:
        known = set(dir(kernels.TemporalKernel))
    else:
        foreign = [base for base in cls.__mro__ if not base.__module__.startswith("torch_stgp")]
        known = {name for base in foreign for name in dir(base)}
    known |= INTERNAL.get(cls.__name__, set())
    for name, member in inspect.getmembers_static(cls):
        is_method = inspect.isroutine(member) and not inspect.isdatadescriptor(member)
        undescribed = isinstance(member, property) and not re.search(rf"\b{name}\b", cls.__doc__)
        if (is_method or undescribed) and name[0] != "_" and name not in known:
            yield name


def public_names():
    modules = [torch_stgp, *(getattr(torch_stgp, name) for name in dir(torch_stgp))]
    for module in filter(inspect.ismodule, modules):
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield (path := f"{module.__name__}.{name}")
                if inspect.isclass(member):
                    yield from (f"{path}.{method}" for method in own_methods(member))
    for file in ROOT.glob("tests/released/version*/signatures.json"):
        yield from (name.replace(":", ".") for name in json.loads(file.read_text()))


def test_every_public_name_is_in_the_reference():
    assert set(public_names()) - set(LISTED) == set()


@pytest.mark.parametrize("name", LISTED)
def test_a_docstring_says_what_is_taken_and_returned(name, tmp_path, monkeypatch):
    member = pkgutil.resolve_name(name)
    text = inspect.cleandoc(member.__doc__ or "")
    assert text.partition("\n")[0].endswith("."), "The first line must be a sentence."
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Warning)):
        return
    signature = inspect.signature(member)
    if "arguments are those of" not in text and not name.endswith(NOT_CALLED_BY_USERS):
        described = re.findall(r"(?m)^ +\**(\w+)(?: \(.*?\))?:", text)
        arguments = {each for each in signature.parameters if each[0] != "_"} - {"self"}
        assert arguments - set(described) == set()
    if inspect.isroutine(member) and signature.return_annotation is not None:
        assert re.search(r"(?m)^(Returns|Yields):", text)

    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(examples).failed == 0


def test_the_page_of_flags_is_fresh():
    assert commands.PAGE.read_text(encoding="utf-8") == commands.page(), "Run scripts/docs refresh"


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_flag_is_in_the_reference(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    flags = set(re.findall(r"(?m)^  (?:-\w[^,\n]*, )?(--[\w.-]+)", capsys.readouterr().out))
    ours = {flag for flag in flags if not flag.startswith("--trainer.") and ".help" not in flag}
    assert len(ours) > 1
    assert ours - set(re.findall(r"--[\w.-]+", commands.PAGE.read_text(encoding="utf-8"))) == set()


def build(root, site):
    arguments = ["build", "--config-file", root / "mkdocs.yml", "--site-dir", site]
    return subprocess.run([sys.executable, "-m", "mkdocs", *arguments], capture_output=True)


def test_the_site_builds_strictly_and_its_search_knows_every_name(tmp_path):
    built = build(ROOT, tmp_path)
    assert built.returncode == 0, built.stderr.decode()
    index = json.loads((tmp_path / "search/search_index.json").read_text(encoding="utf-8"))
    assert set(LISTED) <= {entry["location"].partition("#")[2] for entry in index["docs"]}


@pytest.mark.slow
def test_a_dead_link_or_anchor_fails_the_build(tmp_path):
    for name in ("docs", "scripts", "torch_stgp"):
        (tmp_path / name).symlink_to(ROOT / name)
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    (tmp_path / "README.md").write_text("[a](docs/gone.md) [b](docs/model.md#lost)")
    built = build(tmp_path, tmp_path / "site")
    assert built.returncode != 0
    assert re.search(r"WARNING.*gone\.md", built.stderr.decode())
    assert re.search(r"WARNING.*#lost", built.stderr.decode())
