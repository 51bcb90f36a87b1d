"""Imports point down the layers and never in a circle, and heavy libraries load only on use."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "torchpdhg"
APPLICATIONS = {"_images", "_programs", "_regression"}
# The table of docs/architecture.md, with the ways in spread over four rows.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"distributed", "nn", "transforms"},
    {"io"},
    {"imaging", "linear_model", "lp", "problems", "theory", "_solve", "solver"},
    APPLICATIONS,
    {"_sparse"},
    {"regularizers"},
    {"_solver"},
    {"_core"},
    {"functions", "operators"},
    {"_llvm", "_numba", "_tracing", "_triton"},
    {"_checks", "_errors", "_layout", "_lazy", "_mapped", "_memory", "_pil", "_ranks", "_tensors"},
    {"_fork", "_out_of_memory", "_parameters", "_precision", "_subclasses", "_threads"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"  # It only names what the others hold.
}


def imports_of(path):
    """Yield the package's modules that a file imports anywhere, also in a function or for types."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        assert "torchpdhg" not in names, f"{path} reaches every layer through the package"
        for name in names:
            if name.startswith("torchpdhg.") and name != "torchpdhg.__version__":
                name = name.removeprefix("torchpdhg.")
                yield name if name in MODULES else name.rpartition(".")[0]


@pytest.fixture(scope="module")
def graph():
    return {module: set(imports_of(path)) for module, path in MODULES.items()}


@pytest.fixture(scope="module")
def edges(graph):
    """Return (module, its folder, the folder that it imports)."""
    return [(m, m.split(".")[0], t.split(".")[0]) for m, targets in graph.items() for t in targets]


def test_every_folder_has_a_layer():
    assert {module.split(".")[0] for module in MODULES} == set(DEPTH)


def test_imports_point_down(edges):
    assert [(module, target) for module, own, target in edges if DEPTH[target] < DEPTH[own]] == []


def test_the_applications_do_not_import_each_other(edges):
    crossing = [(m, target) for m, own, target in edges if len({own, target} & APPLICATIONS) == 2]
    assert crossing == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_solver_loads_no_library_that_only_an_application_needs():
    program = "import sys, torchpdhg; torchpdhg.solve, torchpdhg.denoise; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"highspy", "matplotlib", "numba", "scipy", "sklearn", "torchvision"} & set(loaded)
