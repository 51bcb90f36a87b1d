"""A slice of scikit-learn's own tests on our estimators. scripts/sklearn_tests.py runs all."""

import inspect

import pytest
import sklearn

from scripts.sklearn_tests import NAMES, reason_for
from torchpdhg import linear_model

SLICE = {
    "coordinate_descent": """lasso_zero lasso_toy enet_toy lasso_positive_constraint
        lassocv_alphas_validation enet_sample_weight_consistency enet_alpha_max lasso_readonly_data
        lasso_non_float_y enet_copy_X_True enet_float_precision enet_multitarget lasso_dual_gap""",
    "sparse_coordinate_descent": "sparse_coef lasso_zero enet_toy_list_input",
    "ridge": """ridge_intercept ridge_vs_lstsq
        ridge_positive_regression_test ridge_individual_penalties ridge_positive_error_test""",
    "quantile": "quantile_toy_example quantile_sample_weight",
    "logistic": """predict_2_classes predict_3_classes inconsistent_input nan
        write_parameters sparsify warm_start logreg_intercept_scaling_zero check_solver_option""",
}


def first_case(test):
    """Return the first values of a test's parameters."""
    given = {"global_random_seed": 42}
    for mark in getattr(test, "pytestmark", ()):
        if mark.name == "parametrize":
            names, first = mark.args[0], next(iter(mark.args[1]))
            names = names.replace(",", " ").split() if isinstance(names, str) else names
            given |= zip(names, first if len(names) > 1 else [first], strict=True)
    return given


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file, names in SLICE.items() for name in names.split()]
)
def test_with_only_the_import_changed(file, name, monkeypatch, request):
    request.config.addinivalue_line("markers", "thread_unsafe")  # scikit-learn uses it.
    module = pytest.importorskip(f"sklearn.linear_model.tests.test_{file}")
    if (test := getattr(module, f"test_{name}", None)) is None:
        pytest.skip(f"scikit-learn {sklearn.__version__} has no such test")
    given, wanted = first_case(test), inspect.signature(test).parameters
    if not given.keys() >= wanted.keys():
        pytest.skip("it needs one of scikit-learn's fixtures")
    if reason := reason_for(f"test_{name}"):
        strict = sklearn.__version__.startswith("1.9.")
        request.applymarker(pytest.mark.xfail(reason=reason, strict=strict))
    for estimator in NAMES:
        monkeypatch.setattr(module, estimator, getattr(linear_model, estimator), raising=False)
    test(**{argument: given[argument] for argument in wanted})
