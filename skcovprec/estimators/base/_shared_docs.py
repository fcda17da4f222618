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
        metric : "euclidean", default="euclidean"
            A lattice is flat. For "lonlat", use `DifferenceFilterGP`.""",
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
    "attributes of every estimator": """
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
