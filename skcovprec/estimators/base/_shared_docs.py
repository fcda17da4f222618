"""The entries that the estimators' docstrings have in common."""

import re
from textwrap import dedent, indent

_ENTRIES = {
    "kernel": """
        kernel : kernel, default=None
            Sums and products of stationary kernels, from scikit-learn or `skcovprec.kernels`.
            `WhiteKernel` is the nugget. None is variance × isotropic Matérn + nugget, with ν
            estimated and scales taken from the data.""",
    "trend": """
        trend : {None, "constant", "linear", "quadratic"}, default="constant"
            The mean in the coordinates, estimated by generalised least squares.""",
    "coords": """
        coords : list of int or str, default=None
            The columns of `X` that are coordinates; the others are covariates of the mean.
            None means all.""",
    "metric": """
        metric : {"euclidean", "lonlat"}, default="euclidean"
            With "lonlat" the first two coordinates are longitude and latitude in degrees, and
            distances are chords in km. A further coordinate has its own length scale.""",
    "coords and metric on a lattice": """
        coords : list of int or str, default=None
            The one to three columns of `X` that are coordinates; the others are covariates of
            the mean. None means all, or with a warning the first two of more than three.
        metric : {"euclidean", "lonlat"}, default="euclidean"
            With "lonlat" the first two coordinates are longitude and latitude in degrees. They
            are projected to km, and a region that this distorts by over 10% is refused.""",
    "optimizer and reml": """
        optimizer : "auto" or None, default="auto"
            None keeps the kernel as given.
        reml : bool, default=False
            Maximise the restricted likelihood.""",
    "n_jobs, random_state and verbose": """
        n_jobs : int, default=None
            Threads. None is all the cores that the process may use.
        random_state : int, RandomState instance or None, default=None
            Seeds whatever the method draws. A seed gives the same result at any `n_jobs`, and
            on any joblib backend.
        verbose : bool, default=False
            Show a progress bar.""",
    "error_bars, warp, outliers and copies": """
        error_bars : {"model", "local"}, default="model"
            "local" multiplies `std` by a factor that follows the held-out errors around each
            place, and that counts the error of a kernel estimated from few sites. Quantiles get the
            tails of those errors. The mean and `kernel_` do not change.
        warp : {"log", "boxcox", "normal-score"}, float or None, default=None
            The Gaussian field is this transform of `y`, and `kernel_` is on its scale. Every
            prediction is in the units of `y`. A number from 0 to 1 fixes the Box–Cox power.
        outliers : {"keep", "downweight"}, default="keep"
            "downweight" warns of a lone wild value, which then steers nothing but its own place.
        copies : {"keep", "merge"}, default="keep"
            "merge" counts once the rows that repeat both a place and its value.
        bounds : pair of float or None, default=None
            The least and the greatest possible value, of which either may be None. A value on a
            bound says that the field is beyond it, and a prediction may lie on it too.""",
    "loss of an approximation": """
        prediction_loss_ : float
            The share by which the approximation raises the CRPS of predictions above the exact
            model's, on a sample of places. `fit` warns if it is over 0.035.""",
    "attributes of every estimator": """
        warp_ : str, float or None
            The warp that was used. For "boxcox" it is the power, or "log".
        bounds_ : pair of float or None, or None
        outliers_ : ndarray of int
            The rows that were given a large error.
        trend_coef_ : ndarray of shape (n_terms,) or (n_replicates, n_terms)
            Intercept, trend terms and covariates, in the user's units.
        n_iter_ : int
            Evaluations of the objective in the last stage of the fit.
        converged_ : bool
        solver_ : str
        n_features_in_ : int
        feature_names_in_ : ndarray of shape (n_features_in_,)""",
}


def with_shared_entries(docstring: str | None) -> str | None:
    """`docstring` with each line `<name>` replaced by the entry of that name."""

    def entry(line: re.Match[str]) -> str:
        return indent(dedent(_ENTRIES[line[2]]).lstrip("\n"), line[1])

    return docstring and re.sub(r"^( *)<([a-z_, ]+)>$", entry, docstring, flags=re.MULTILINE)
