"""Time torchpdhg beside its peers: python scripts/benchmark.py [TOPIC ...]

Install the peers with `pip install ".[benchmark]"`, and leave the machine otherwise idle.
"""

import argparse
import os
import pkgutil
import subprocess
import sys
import tempfile
from importlib import import_module

import benchmarks

# For our kernels, and then for torch, MKL, oneDNN, NumPy and OpenCV.
_WITHOUT_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENCV_CPU_DISABLE": "AVX512-SKX",
    # torch.compile would reuse code for the other width, and compute NaN.
    "TORCHINDUCTOR_CACHE_DIR": f"{tempfile.gettempdir()}/torchinductor_avx2",
}


def main() -> int:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    topics = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(topics)}")
    parser.add_argument("--avx2", action="store_true", help="keep all libraries from AVX-512")
    arguments = parser.parse_args()
    chosen = arguments.topics or topics
    if arguments.avx2:
        os.environ |= _WITHOUT_AVX512
    if unknown := set(chosen) - set(topics):
        parser.error(f"no topic {', '.join(sorted(unknown))}; choose from {', '.join(topics)}")
    if len(chosen) > 1:
        # A process each, so that one topic's peers leave no threads or libraries to the next.
        return max(subprocess.call([sys.executable, __file__, topic]) for topic in chosen)
    print(f"\n## {chosen[0]}", flush=True)
    import_module(f"benchmarks.{chosen[0]}").run()
    return 0


if __name__ == "__main__":
    sys.exit(main())
