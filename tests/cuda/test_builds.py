"""The kernels compile to machine code for real GPUs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")

ROOT = Path(__file__).parents[2]
# Each function is built once, for the two GPUs in turn; `python -m tests.cuda.builds` does all.
SCRIPT = """
from tests.cuda.builds import CAPABILITIES, check_builds, launches
from torch import float32, int32
from torchpdhg._sparse.cuda.trial import Kind
from torchpdhg.operators import Radon
matrices = Kind(float32, None), Kind(float32, int32)
found = launches(["deblurring, Gaussian", "deblurring, motion"], matrices, [Radon], [float32])
each_once = {function.__name__: (function, rest) for function, rest in found}
check_builds(each_once.values(), CAPABILITIES)
"""


def test_the_kernels_build_with_wide_offsets_and_no_atomics():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    sources = (path.read_text("utf-8") for path in (ROOT / "torchpdhg").rglob("*.py"))
    texts = (text for text in sources if "from torchpdhg._triton.kernel import" in text)
    kernels = {name for text in texts for name in re.findall(r"@kernel\ndef _?(\w+)", text)}
    assert set(re.findall(r"(\w+), sm_", run.stdout)) == kernels
