"""Imports point down the layers, and no layer pays for a library that it does not need."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "torchpdhg"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"distributed", "nn", "transforms"},
    {"io"},
    {"imaging", "linear_model", "lp", "problems", "theory", "_solve"},
    {"_images", "_programs", "_regression"},
    {"_numba", "_sparse", "_triton"},
    {"regularizers"},
    {"_solver"},
    {"_core"},
    {"functions", "operators"},
    {"_checks", "_errors", "_layout", "_lazy", "_mapped", "_memory", "_pil", "_ranks", "_tensors"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("torchpdhg."))


@pytest.mark.parametrize(
    "part", sorted({path.stem for path in PACKAGE.glob("[!_]*") if path.is_dir()} | set(DEPTH))
)
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    assert files
    upward = [
        f"{path.relative_to(PACKAGE)} imports {target}"
        for path in files
        for target in imported_parts(path)
        if target != "__version__" and DEPTH[target] < DEPTH[part]
    ]
    assert not upward


def test_the_solver_loads_no_library_that_only_a_door_needs():
    program = "import sys, torchpdhg; torchpdhg.solve, torchpdhg.denoise; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"highspy", "matplotlib", "numba", "scipy", "sklearn", "torchvision"} & set(loaded)
