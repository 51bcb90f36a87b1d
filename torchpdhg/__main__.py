"""`python -m torchpdhg`."""

from torchpdhg.cli._main import run_and_exit

if __name__ == "__main__":
    run_and_exit()
