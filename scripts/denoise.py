"""`torchpdhg denoise`, from a checkout: python scripts/denoise.py cameraman.png"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchpdhg.cli._main import run_and_exit

if __name__ == "__main__":
    run_and_exit(["denoise", *sys.argv[1:]])
