"""Time torchpdhg beside its peers: python scripts/benchmark.py [TOPIC ...]

Install the peers with `pip install ".[benchmark]"`, and leave the machine otherwise idle.
"""

import argparse
import pkgutil
import subprocess
import sys
from importlib import import_module

import benchmarks


def main() -> int:
    modules = pkgutil.iter_modules(benchmarks.__path__)
    topics = [module.name for module in modules if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"any of {', '.join(topics)}")
    chosen = parser.parse_args().topics or topics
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
