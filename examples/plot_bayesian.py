"""
A Bayesian fit
==============

On a small image the range and the variance are uncertain. MCMC gives their posterior, and
``predict`` then carries that uncertainty. The true values are a variance of 2 and a range of 3.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skcovprec import CirculantEmbeddingGP, simulate
from skcovprec.kernels import Matern
from skcovprec.plot import ChainDisplay

X = np.argwhere(np.random.default_rng(0).random((20, 20)) < 0.9)
y = simulate(2.0 * Matern(3.0, nu=0.5), X, random_state=1)[:, 0]

gp = CirculantEmbeddingGP(
    1.0 * Matern(nu=0.5),
    method="mcmc",
    priors={"k2__length_scale": stats.gamma(3)},
    n_draws=800,
    n_chains=2,
    random_state=0,
).fit(X, y)

print(gp.summary())
ChainDisplay.from_estimator(gp)
plt.show()
