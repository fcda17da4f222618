"""Markov chains of a kernel's parameters."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skcovprec.inference.periodic._chain_diagnostics import effective_sample_size, r_hat
from skcovprec.plot._axes import axes_for


class ChainDisplay:
    """For each parameter, the trace of every chain and its histogram.

    Parameters
    ----------
    chain : dict of array-like of shape (n_chains, n_draws)
        As `CirculantEmbeddingGP.chain_`.

    Attributes
    ----------
    ax_ : ndarray of axes, of shape (n_parameters, 2)
    figure_

    Examples
    --------
    >>> draws = np.random.default_rng(0).lognormal(size=(4, 200))
    >>> ChainDisplay({"length_scale": draws}).plot().ax_.shape
    (1, 2)
    """

    def __init__(self, chain: Mapping[str, ArrayLike]) -> None:
        self.chain = {name: np.atleast_2d(draws) for name, draws in chain.items()}

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, of shape (n_parameters, 2), or on a new figure."""
        count = len(self.chain)
        self.ax_ = axes_for(ax, (count, 2), figsize=(9, 0.6 + 1.8 * count), width_ratios=[3, 1])
        for (name, draws), (trace, histogram) in zip(self.chain.items(), self.ax_, strict=True):
            wide = draws.min() > 0 and draws.max() > 20 * draws.min()
            bins = (np.geomspace if wide else np.linspace)(draws.min(), draws.max(), 31)
            histogram.sharey(trace)
            for chain in draws:
                trace.plot(chain, linewidth=0.5, alpha=0.8)
                histogram.hist(chain, bins, orientation="horizontal", histtype="step")
            mixing = f"effective size {effective_sample_size(draws):.0f}, R-hat {r_hat(draws):.3f}"
            trace.set_title(f"{name}: {mixing}", loc="left", fontsize="medium")
            trace.set_yscale("log" if wide else "linear")
            histogram.tick_params(which="both", labelleft=False)
        self.ax_[-1, 0].set_xlabel("draw")
        self.ax_[-1, 1].set_xlabel("count")
        self.figure_ = self.ax_[0, 0].figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the chains of a fitted `CirculantEmbeddingGP(method="mcmc")`."""
        check_is_fitted(estimator)
        if not hasattr(estimator := getattr(estimator, "best_estimator_", estimator), "chain_"):
            raise ValueError(
                "This estimator has no chains. Use CirculantEmbeddingGP(method='mcmc')."
            )
        return cls(estimator.chain_).plot(ax)
