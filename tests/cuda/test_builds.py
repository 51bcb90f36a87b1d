"""The kernels compile to machine code for real GPUs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")

# Each function is built once, for the two GPUs in turn; `python -m tests.cuda.builds` does all.
SCRIPT = """
from tests.cuda.builds import CAPABILITIES, check_builds, launches
found = launches(["deblurring, Gaussian", "deblurring, motion", "sparse SVM"])
each_once = {function.__name__: (function, rest) for function, rest in found}
check_builds(each_once.values(), CAPABILITIES)
"""


def test_the_kernels_build_with_wide_offsets_and_no_atomics():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "iterate, sm_" in run.stdout
