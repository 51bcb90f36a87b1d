"""Run scikit-learn's own tests of its linear models on ours, with only the import changed.

    python scripts/sklearn_tests.py                       # passed of total, by file and by test
    python scripts/sklearn_tests.py -k quantile --tb=short    # further arguments go to pytest

The tests come from the installed scikit-learn. A case counts if its code or its parameters name one
of the estimators. docs/migrating.md explains the failures.
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import pytest
import sklearn.linear_model

from torchpdhg import linear_model

NAMES = {name for name in linear_model.__all__ if hasattr(sklearn.linear_model, name)}
FILES = ["coordinate_descent", "sparse_coordinate_descent", "ridge", "quantile", "logistic"]


def names_an_estimator(value: Any) -> bool:
    """Tell whether this is one of our estimators or classes, or a function that names one."""
    value = value.func if isinstance(value, partial) else value
    if code := getattr(getattr(value, "__wrapped__", value), "__code__", None):
        return not NAMES.isdisjoint(code.co_names)
    return (value if isinstance(value, type) else type(value)).__module__.startswith("torchpdhg")


class Tally:
    """A pytest plugin that keeps the cases about our estimators, and counts their outcomes."""

    def __init__(self) -> None:
        self.total: Counter[tuple[str, str]] = Counter()
        self.passed: Counter[tuple[str, str]] = Counter()

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        def is_ours(item: Any) -> bool:
            parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
            return any(map(names_an_estimator, [item.function, *parameters]))

        items[:] = filter(is_ours, items)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if not report.skipped and (report.when == "call" or report.failed):
            key = Path(report.location[0]).name, report.location[2].partition("[")[0]
            self.total[key] += 1
            self.passed[key] += report.passed

    def show(self) -> None:
        for file in dict.fromkeys(file for file, _ in self.total):
            tests = [key for key in self.total if key[0] == file]
            passed, total = (
                sum(count[key] for key in tests) for count in (self.passed, self.total)
            )
            print(f"{file}: {passed} of {total}")
            for key in tests:
                if self.passed[key] < self.total[key]:
                    print(f"    {key[1]}: {self.passed[key]} of {self.total[key]}")
        print(f"scikit-learn {sklearn.__version__}: {self.passed.total()} of {self.total.total()}")


def main(arguments: list[str]) -> int:
    for name in NAMES:
        setattr(sklearn.linear_model, name, getattr(linear_model, name))
    tests, tally = Path(sklearn.linear_model.__file__).parent / "tests", Tally()
    with tempfile.TemporaryDirectory() as folder:
        # An empty configuration, so that this project's warning filters do not apply.
        (configuration := Path(folder, "pytest.ini")).touch()
        options = ["-c", configuration, "--rootdir", tests, "--confcutdir", tests.parents[1]]
        options += ["-p", "no:cacheprovider", "-q", "--tb=no", "-rN", "--disable-warnings"]
        files = [tests / f"test_{name}.py" for name in FILES]
        status = pytest.main([*map(str, options + files), *arguments], [tally])
    tally.show()
    return 0 if status == pytest.ExitCode.TESTS_FAILED else status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
