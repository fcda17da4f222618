"""Each family as SciPy states it, and Laplace's method done plainly on that."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize, special, stats

OWN = {
    "gaussian": {"noise_variance": 0.3},
    "student-t": {"scale": 0.5, "df": 4.0},
    "poisson": {},
    "negative-binomial": {"shape": 3.0},
    "binomial": {},
    "gamma": {"shape": 4.0},
    "tweedie": {"dispersion": 1.5, "power": 1.4},
}


class CompoundPoisson:
    def __init__(self, mean, dispersion, power):
        self.rate = mean ** (2 - power) / (dispersion * (2 - power))
        self.shape = (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * mean ** (power - 1)

    def _sum(self, function, y):
        most = int(np.max(self.rate) + 10 * np.sqrt(np.max(self.rate)) + 25)
        counts = np.arange(1, most).reshape(-1, *[1] * np.broadcast(y, self.rate).ndim)
        amounts = function(y, counts * self.shape, scale=self.scale)
        return np.sum(stats.poisson.pmf(counts, self.rate) * amounts, axis=0)

    def logpdf(self, y):
        return np.where(y == 0, -self.rate, np.log(self._sum(stats.gamma.pdf, y + (y == 0))))

    def cdf(self, y):
        return np.exp(-self.rate) + self._sum(stats.gamma.cdf, y)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)


@dataclass
class Reference:
    family: str
    own: dict

    def given(self, f, exposure):
        own, mean = self.own, exposure * np.exp(f)
        match self.family:
            case "gaussian":
                return stats.norm(f, np.sqrt(own["noise_variance"]))
            case "student-t":
                return stats.t(own["df"], f, own["scale"])
            case "poisson":
                return stats.poisson(mean)
            case "negative-binomial":
                return stats.nbinom(own["shape"], own["shape"] / (own["shape"] + mean))
            case "binomial":
                return stats.binom(np.asarray(exposure, int), special.expit(f))
            case "gamma":
                return stats.gamma(own["shape"], scale=mean / own["shape"])
        return CompoundPoisson(mean, **own)

    def log_density(self, f, y, exposure, censored):
        given = self.given(f, exposure)
        discrete = hasattr(given, "logpmf")
        value = given.logpmf(y) if discrete else given.logpdf(y)
        if not np.any(censored):
            return value
        tails = np.where(censored < 0, given.logcdf(y), given.logsf(y - discrete))
        return np.where(censored, tails, value)

    def simulate(self, n, seed, censor=False):
        """X with a covariate as its last column, y, exposure and censored."""
        rng = np.random.default_rng(seed)
        X = rng.random((n, 3))
        f = np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1]) + 0.8 * X[:, 2]
        exposure = np.ones(n) if self.family in ("gaussian", "student-t") else rng.integers(4, 9, n)
        y, censored = 1.0 * self.given(f, exposure).rvs(random_state=rng), np.zeros(n)
        if censor:
            low, high = np.quantile(y, [0.2, 0.85], method="lower")
            censored = 1.0 * (y >= high) - (y <= low)
            y = y.clip(low, high)
            censored[(y == exposure) & (censored < 0) & (self.family == "binomial")] = 0
        return X, y, 1.0 * exposure, censored

    def laplace(self, K, trend, *data):
        """The log-likelihood, the mode and W, with all derivatives by differences."""

        def derivatives(f, h=0.01):
            a, b, c, d, e = self.log_density(f + h * np.arange(-2, 3)[:, None], *data)
            return (
                c,
                (a - 8 * b + 8 * d - e) / (12 * h),
                (a - 16 * (b + d) + 30 * c + e) / (12 * h * h),
            )

        def objective(white):
            value, slope, _ = derivatives(trend + root @ white)
            return white @ white / 2 - value.sum(), white - root.T @ slope

        def hessian(white):
            return np.eye(len(K)) + root.T * derivatives(trend + root @ white)[2] @ root

        values, vectors = np.linalg.eigh(K)
        root = vectors * np.sqrt(values.clip(min=0))
        start = np.zeros(len(K))
        white = optimize.minimize(objective, start, jac=True, hess=hessian, method="trust-exact").x
        white -= np.linalg.solve(hessian(white), objective(white)[1])
        mode = trend + root @ white
        W = derivatives(mode)[2]
        if self.family == "student-t":
            W = (W + np.hypot(W, 0.1 / self.own["scale"] ** 2)) / 2
        return -objective(white)[0] - np.linalg.slogdet(np.eye(len(K)) + K * W)[1] / 2, mode, W


@pytest.fixture(params=OWN)
def reference(request):
    return Reference(request.param, OWN[request.param])
