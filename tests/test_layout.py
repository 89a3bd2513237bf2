"""The shape of the package: which module may import which, and what it may ask of others."""

import ast
import configparser
import re
import sys
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the top down. Within a line, imports may go either way, but not in a circle.
LAYERS = [
    "__main__",
    "cli",
    "paper evaluation sysid",
    "pipeline",
    "data",
    "learning",
    "lightning",
    "training",
    "storage",
    "model objectives means nn adapter acquisition distributed",
    "inference",
    "solvers",
    "kalman",
    "kernels",
    "support",
]
DEPTH = {name: depth for depth, line in enumerate(LAYERS) for name in line.split()}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def parse(folder):
    return {name_of(p): ast.parse(p.read_text("utf-8")) for p in (ROOT / folder).rglob("*.py")}


MODULES = parse("torch_stgp")
INNER = {name: tree for name, tree in MODULES.items() if name != "torch_stgp"}  # a lazy index


def imports(tree):
    """The modules that are imported anywhere, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module


def test_imports_point_down():
    upward = [
        (name, other)
        for name, tree in INNER.items()
        for other in imports(tree)
        if other in INNER and DEPTH[other.split(".")[1]] < DEPTH[name.split(".")[1]]
    ]
    assert not upward
    through_the_index = {
        alias.name
        for tree in INNER.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module == "torch_stgp"
        for alias in node.names
    }
    assert through_the_index <= {*DEPTH, "__version__"}


def test_no_files_import_each_other_in_a_circle():
    graph = {name: set(imports(tree)) & set(INNER) for name, tree in INNER.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(INNER)


def private_names(tree):
    """Those that a module defines, and those that it asks of something."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return [{name for name in each if re.match("_[^_]", name)} for each in (defined, used)]


def test_no_module_uses_the_private_names_of_another():
    found = {name: private_names(tree) for name, tree in (MODULES | parse("scripts")).items()}
    ours = set().union(*(found[name][0] for name in MODULES))
    borrowed = {name: (used - defined) & ours for name, (defined, used) in found.items()}
    assert not {name: names for name, names in borrowed.items() if names}


# The code of each kind of space, and the choice among them for a kernel, a panel or tensors.
KINDS = (
    "kernels.lattice solvers.bases inference.spaces learning.grids learning.stations "
    "pipeline.geometries learning.tensors"
).split()
KIND = re.compile(r"Lattice\w*|(Dense|Anchored)(Basis|Space)|(Grid|Station)(Encoding|Learner)")


def is_kind(node):
    """Whether it is the name of a kind of space, or of a class that only one kind has."""
    if isinstance(node, ast.Constant):
        return node.value in ("lattice", "dense")
    name = getattr(node, "id", None) or getattr(node, "attr", "")
    return name in ("Grid", "Stations") or bool(KIND.fullmatch(name) or "lattice" in name)


def branches_on_kind(tree):
    """The lines whose conditions, comparisons or tests of type name a kind of space."""
    questions = []
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
            questions.append(node.test)
        elif isinstance(node, ast.comprehension):
            questions += node.ifs
        elif isinstance(node, ast.Compare | ast.BoolOp | ast.MatchClass | ast.MatchValue) or (
            isinstance(node, ast.Call)
            and getattr(node.func, "id", "") in ("isinstance", "issubclass", "hasattr", "getattr")
        ):
            questions.append(node)
    return sorted({each.lineno for each in questions if any(map(is_kind, ast.walk(each)))})


def test_nothing_else_asks_whether_space_is_a_lattice():
    others = {
        name: branches_on_kind(tree)
        for name, tree in INNER.items()
        if not name.removeprefix("torch_stgp.").startswith(tuple(KINDS))
    }
    assert not {name: lines for name, lines in others.items() if lines}


@pytest.mark.parametrize(
    "code",
    [
        "own = isinstance(panel.basis, LatticeBasis)",
        "own = isinstance(gp.spatial_kernel, kernels.Lattice)",
        "own = type(geometry) is not Stations",
        "size = 1 if prior.on_lattice else 2",
        "if lattice: pass",
        "notes = ['a note'] * (model.basis == 'lattice')",
        "match basis:\n    case DenseBasis(): pass",
    ],
)
def test_a_branch_on_the_kind_of_space_is_seen(code):
    assert branches_on_kind(ast.parse(code))


def test_only_the_command_line_names_flags():
    named = [
        (name, node.value)
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and re.search(r"(?<![\w-])--[a-z]", str(node.value))
    ]
    assert {name.split(".")[1] for name, _ in named} == {"cli"}


@pytest.mark.parametrize("folder", ["torch_stgp", "tests", "scripts"])
def test_every_import_is_declared(folder):
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    (config := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    extras = dict(config["options.extras_require"])
    if folder == "torch_stgp":
        del extras["test"], extras["benchmark"], extras["peers"]
    lines = "\n".join([config["options"]["install_requires"], *extras.values()]).split("\n")
    declared, providers = set(map(plain, filter(None, lines))), packages_distributions()
    own = {
        "torch_stgp",
        "tests",
        "scripts",
        *(path.stem for path in (ROOT / "scripts").glob("*.py")),
    }
    tops = {name.split(".")[0] for tree in parse(folder).values() for name in imports(tree)}
    for top in tops - own - sys.stdlib_module_names:
        assert declared & set(map(plain, providers.get(top, [top]))), top
