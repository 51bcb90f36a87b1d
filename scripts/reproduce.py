"""Redraw the figures and tables of the paper: python scripts/reproduce.py [EXPERIMENT ...]

Tables go to standard output. A data set that is not given is replaced by a seeded stand-in of its
size, and the figure says so.
"""

import argparse
import sys
from importlib import import_module
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

EXPERIMENTS = ("toy", "small_lp", "svm", "ridge", "tv_l1")


def existing_file(name: str) -> Path:
    if not Path(name).is_file():
        raise argparse.ArgumentTypeError(f"{name} is not a file")
    return Path(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: figures")
    for flag, meaning in (
        ("--a1a", "the LIBSVM file of the svm experiment"),
        ("--real-sim", "the LIBSVM file of the ridge experiment"),
        ("--image", "the image of the tv_l1 experiment"),
    ):
        parser.add_argument(flag, type=existing_file, metavar="FILE", help=meaning)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(EXPERIMENTS):
        parser.error(f"no {', '.join(sorted(unknown))}; choose from {', '.join(EXPERIMENTS)}")
    data = {"svm": [arguments.a1a], "ridge": [arguments.real_sim], "tv_l1": [arguments.image]}
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name in arguments.names or EXPERIMENTS:
            print(f"\n## {name}", flush=True)
            import_module(f"experiments.{name}").run(arguments.out, *data.get(name, []))
    except (OSError, ValueError) as error:
        sys.exit(f"{parser.prog}: error: {error}")


if __name__ == "__main__":
    main()
