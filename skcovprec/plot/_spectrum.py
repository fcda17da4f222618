"""What a filter does to the eigenvalues of a covariance matrix."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats
from skcovprec.filters import Filter, spectrum
from skcovprec.plot._axes import axes_for

_MOST_EXACT = 2000


def _eigenvalues(matrix: Any) -> tuple[Floats, Floats]:
    size = matrix.shape[0]
    if size > _MOST_EXACT:
        return spectrum(matrix, n_steps=100, n_probes=5)
    return np.linalg.eigvalsh(matrix @ np.eye(size)), np.ones(size)


class SpectrumDisplay:
    """Eigenvalues in rising order, over their median. The flatter, the quicker a solve.

    Parameters
    ----------
    spectra : dict of (values, counts)
        A curve for each label, as `skcovprec.filters.spectrum` gives it.

    Attributes
    ----------
    lines_, ax_, figure_
        Matplotlib's objects, once drawn.

    Examples
    --------
    >>> from skcovprec.filters import difference_filter
    >>> from skcovprec.kernels import Matern
    >>> F = difference_filter(np.linspace(0, 1, 100)[:, None])
    >>> list(SpectrumDisplay.from_filter(F, Matern(nu=0.5)).spectra)
    ['covariance', 'filtered']
    """

    def __init__(self, spectra: Mapping[str, tuple[Floats, Floats]]) -> None:
        self.spectra = dict(spectra)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax`, or on a new figure. Eigenvalues that are not positive are left out."""
        self.ax_, self.lines_ = axes_for(ax), []
        for name, (values, counts) in self.spectra.items():
            share = (np.cumsum(counts) - counts / 2) / counts.sum()
            share, values = share[values > 0], values[values > 0]
            label = f"{name}: largest over least {values[-1] / values[0]:.3g}"
            relative = values / np.interp(0.5, share, values)
            self.lines_ += self.ax_.semilogy(share, relative, **{"label": label} | line_kwargs)
        self.ax_.set(xlabel="share of the eigenvalues", ylabel="eigenvalue over the median")
        self.ax_.legend()
        self.figure_ = self.ax_.figure
        return self

    @classmethod
    def from_filter(cls, filter: Filter, K: Any, **plot_kwargs: Any) -> Self:
        """Draw the spectra of K and F K Fᵀ: exact up to 2,000 sites, and by Lanczos beyond.

        Parameters
        ----------
        filter : Filter
        K : kernel, array or LinearOperator
            A kernel is evaluated densely at the filter's sites.
        """
        if isinstance(K, Kernel):
            n = len(filter.sites)
            require_memory(32.0 * n * n, f"A matrix of {n:,} sites", "Pass K as a LinearOperator.")
            K = K(filter.sites)
        matrices = {"covariance": K, "filtered": filter.covariance(K)}
        return cls({name: _eigenvalues(A) for name, A in matrices.items()}).plot(**plot_kwargs)
