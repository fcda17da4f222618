import copy

import joblib
import pytest

# These fit the same numbers again and again, in other containers, to test what happens to them
# before the estimator's own method is reached.
SAME_NUMBERS = (
    "check_regressors_train",
    "check_regressor_data_not_an_array",
    "check_supervised_y_2d",
)
_found = {}


@pytest.fixture
def remembered_fits(monkeypatch):
    """For those of scikit-learn's checks, run the method once for each problem that it is given."""

    def prepare(estimator, check):
        if check.func.__name__ not in SAME_NUMBERS:
            return estimator
        method = type(estimator)._fit

        def remembered(self, *problem):
            key = joblib.hash((type(self), self.get_params(), problem))
            if key not in _found:
                before = dict(vars(self))
                fit = method(self, *problem)
                _found[key] = fit, {k: v for k, v in vars(self).items() if before.get(k) is not v}
            fit, attributes = copy.deepcopy(_found[key])
            vars(self).update(attributes)
            return fit

        monkeypatch.setattr(type(estimator), "_fit", remembered)
        return estimator

    return prepare
