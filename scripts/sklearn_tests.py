"""Run scikit-learn's own tests of its linear models on ours, with only the import changed.

    python scripts/sklearn_tests.py                       # passed of total, by file and by test
    python scripts/sklearn_tests.py -k quantile --tb=short    # further arguments go to pytest

The tests come from the installed scikit-learn. A case counts if its code or its parameters name one
of the estimators. The exit status is 1 if a test fails that is not in `KNOWN`, whose reasons
docs/migrating.md explains.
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
# The tests in which some or all cases are known to fail, by the reason.
KNOWN = {
    "a particular solver, its limits or its steps": """ridge_regression check_solver_option n_iter
        ridge_fit_intercept_sparse_error ridge_fit_intercept_sparse_sag ridge_positive_error_test
        lbfgs_solver_error error_interior_point_future liblinear_dual_random_state
        warm_start_newton_solver lasso_alpha_warning elasticnet_precompute_incorrect_gram
        overridden_gram_matrix check_input_false enet_copy_X_False_check_input_False
        sparse_input_convergence_warning sparse_enet_coordinate_descent large_sparse_matrix
        liblinear_with_large_values liblinear_multiclass_raises newton_cholesky_fallback_to_lbfgs
        zero_max_iter""",
    "the words of a message": """max_iter enet_l1_ratio enet_nonfinite_params
        ridge_individual_penalties enet_coordinate_descent_raises_convergence penalty_none
        l1_ratio_non_elasticnet""",
    "a warning of deprecation": """penalty_deprecated l1_ratio_None_deprecated
        logisticregression_warns_with_n_jobs lr_penalty_l1ratio_incompatible""",
    "callbacks": """logistic_regression_callback_support
        logistic_regression_callback_support_warning
        logistic_regression_callback_fitted_estimator""",
    "more digits than tol proves": """1d_multioutput_enet_and_multitask_enet_cv sparse_input
        1d_multioutput_lasso_and_multitask_lasso_cv enet_ridge_consistency asymmetric_error
        equivariance logistic_glmnet consistency_path logistic_cv
        scores_attribute_layout_elasticnet""",
    "the least norm among many optima": """ridge_regression_unpenalized regularization_limits_ridge
        ridge_regression_unpenalized_hstacked_X ridge_regression_unpenalized_vstacked_X""",
    "float32 coefficients": "enet_float_precision dtype_match dtype_match_cholesky",
    "the shape or meaning of an attribute": "lasso_dual_gap enet_multitarget ridge_shapes_type",
    "input that is accepted here": """cv_estimators_reject_params_with_no_routing_enabled
        raises_value_error_if_sample_weights_greater_than_1d""",
    "scikit-learn's private code": """lassoCV_does_not_set_precompute logistic_cv_multinomial_score
        logreg_predict_proba_multinomial""",
}


def reason_for(test: str) -> str | None:
    name = test.removeprefix("test_")
    return next((reason for reason, names in KNOWN.items() if name in names.split()), None)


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
                    reason = reason_for(key[1]) or "UNEXPLAINED"
                    print(f"    {key[1]}: {self.passed[key]} of {self.total[key]} ({reason})")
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
    if status == pytest.ExitCode.TESTS_FAILED:
        return int(not all(reason_for(test) for _, test in tally.total - tally.passed))
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
