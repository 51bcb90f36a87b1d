"""The fused back end under fork, concurrent callers, Ctrl-C and a read-only install."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.reference import camera
from torchpdhg import denoise
from torchpdhg._numba.cache import cache_folder
from torchpdhg._numba.jit import kernel


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fork_and_ctrl_c_in_a_process_with_two_threads():
    program = """
        import os, signal, sys, threading
        import torchpdhg
        assert "torch" not in sys.modules
        import numpy as np, torch
        torch.set_num_threads(2)
        image = torch.rand(3, 300, 300)
        (image @ image).sum()  # starts torch's own threads, which do not survive a fork
        pixels = (255 * image.numpy()).astype(np.uint8)
        mask = pixels > 20
        expected = torchpdhg.denoise(image), torchpdhg.denoise(pixels, mask=mask)
        assert not {"torchvision", "sklearn"} & set(sys.modules)

        if (child := os.fork()) == 0:
            signal.alarm(60)
            actual = torchpdhg.denoise(image), torchpdhg.denoise(pixels, mask=mask)
            os._exit(0 if all(map(np.array_equal, actual, expected)) else 1)
        assert os.waitpid(child, 0)[1] == 0

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:  # One block of this length would take hours.
            problem = torchpdhg.problems.denoising(image)
            torchpdhg.solve(problem, tol=0, max_iter=10**7, check_every=10**7)
        except KeyboardInterrupt:
            assert torch.equal(torchpdhg.denoise(image), expected[0])
            print("interrupted")
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    assert finished.stdout == "interrupted\n", finished.stderr


def test_concurrent_callers_get_their_own_answers():
    images = [np.float32(np.roll(camera(256), 9 * shift)) for shift in range(4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(denoise, images))
    for image, result in zip(images, together, strict=True):
        np.testing.assert_array_equal(result, denoise(image))


def test_kernels_compile_when_no_cache_can_be_written(folders):
    def double(x):
        return 2 * x

    for folder in folders:
        folder.touch()
    assert cache_folder() is None
    assert kernel(double)(21) == 42


def test_a_change_to_a_helper_in_another_file_is_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    jit = "from torchpdhg._numba.jit import inlined, kernel\n"
    entry = "from helper import number\n@kernel\ndef run():\n    return number()\nprint(run())"
    (tmp_path / "entry.py").write_text(jit + entry)
    for number in 1, 22:
        (tmp_path / "helper.py").write_text(f"{jit}@inlined\ndef number():\n    return {number}")
        assert int(subprocess.check_output([sys.executable, tmp_path / "entry.py"])) == number
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
