"""`python -m torchpdhg`."""

import sys

from torchpdhg.cli import main

if __name__ == "__main__":
    sys.exit(main())
