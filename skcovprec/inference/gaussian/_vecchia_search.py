"""Maximising Vecchia's likelihood: on a sample of its rows, and then on all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats
from skcovprec.filters._adaptive import choose_stencils
from skcovprec.geometry._sites import Sites, repeats
from skcovprec.geometry._station_stencils import StationOrder
from skcovprec.geometry._stations import are_stations
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference._plan import Effort
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Problem
from skcovprec.inference.data._starting_values import data_starts
from skcovprec.inference.gaussian._vecchia import FilterKeeping, VecchiaLikelihood
from skcovprec.inference.optimize._objective import Optimum, Secants
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.inference.optimize._starts import best_start, climbs, fitted_kernel, highest
from skcovprec.inference.optimize._steps import WIDEST_STEP, Steps
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import stationary_covariance

SAMPLED_ROWS = 3000  # Enough to tell maxima apart, at a few milliseconds an evaluation.
_RIVAL_SHORTFALL = 0.25  # In log-likelihood a value. A sample may misrank maxima by this much.
# The anisotropy that an order may fail to follow: where a new one is cheap, and where it is not.
_STRETCH, WIDE_STRETCH = 1.3, 1.8
_FEW_STEPS = 6  # From the top of a similar likelihood, these bring a candidate near enough.
LARGE_SAMPLE = 24_000  # Rows. Their maximum is two or three steps from that of all the rows.
_RACED_TOL = 1.0  # In standard errors. The last step or two would double the time of such a climb.
_LITTLE_GAIN = 3e-3  # In log-likelihood a value: as if every error were 0.3% smaller.


def _other_optima(optima: list[Optimum], n_values: int, tol: float) -> list[Floats]:
    """The other maxima, which a sample of heavy-tailed data may have ranked too low."""
    top, most = highest(optima).last.height, _RIVAL_SHORTFALL * n_values
    return [o.theta for o in optima if 1 + tol**2 < top - o.last.height < most]


def _station_order(sites: Sites, covariance: Covariance) -> StationOrder | None:
    """For the reports of stations, under a covariance that has a factor of the time alone."""
    time, factors = sites.points.shape[1] - 1, (f for t in covariance.terms for f in t.factors)
    if not any({entry[0] for entry in factor.form} == {time} for factor in factors):
        return None
    if sites.grid or not are_stations(sites.points):
        return None
    return StationOrder(sites.points, covariance.whitening(sites.points))


def with_stencils(
    data: Observations, kernel: Kernel, maximin: Maximin | None = None
) -> Observations:
    """The data with the neighbours that suit `kernel`."""
    points, covariance = data.sites.points, stationary_covariance(kernel, data.sites.axes)
    maximin = maximin or _station_order(data.sites, covariance)
    stencils = choose_stencils(covariance, points, data.noise, maximin)
    return replace(data, sites=replace(data.sites, stencils=stencils))


def first_order(data: Observations, kernel: Kernel) -> Maximin:
    """The order of the sites that a search for `kernel` begins with."""
    start = kernel.clone_with_theta(np.mean(data_starts(data, kernel), axis=0))
    return order_for(data.sites, stationary_covariance(start, data.sites.axes))


def order_for(sites: Sites, covariance: Covariance) -> Maximin:
    points = sites.points
    return _station_order(sites, covariance) or Maximin(points, covariance.whitening(points))


def _rough_tol(data: Observations, n_rows: int) -> float:
    """A tenth of the error that comes of using only `n_rows` rows."""
    return 0.1 * float(np.sqrt(len(data.sites) / n_rows))


def _sample(problem: Problem, maximin: Maximin) -> VecchiaLikelihood:
    return VecchiaLikelihood.sampled(problem, maximin, SAMPLED_ROWS)


def _whitening(problem: Problem, theta: Floats) -> Floats:
    sites, kernel = problem.data.sites, problem.kernel.clone_with_theta(theta)
    return stationary_covariance(kernel, sites.axes).whitening(sites.points)


def _reordered(
    problem: Problem,
    maximin: Maximin,
    theta: Floats,
    tol: float,
    stretch: float,
    max_iter: int = 100,
) -> tuple[Maximin, Floats]:
    """Climb on samples until the order suits the anisotropy that is found."""
    sites, kernel = problem.data.sites, problem.kernel
    for _ in range(3):
        if maximin.suits(whitening := _whitening(problem, theta), stretch):
            break
        maximin = Maximin(sites.points, whitening)
        theta = fisher_scoring(
            _sample(problem, maximin), parameters(kernel), theta, tol, max_iter
        ).theta
    return maximin, theta


def fit_sampled_vecchia(problem: Problem, maximin: Maximin, n_rows: int) -> tuple[Kernel, Maximin]:
    """A quick estimate from `n_rows` rows, and the order that suits it."""
    data, kernel, entries = problem.data, problem.kernel, parameters(problem.kernel)
    theta, tol = kernel.theta, max(0.3, 3 * _rough_tol(data, SAMPLED_ROWS))
    if not problem.start:
        sample = _sample(problem, maximin)
        starts = best_start(sample, kernel, [*data_starts(data, kernel), theta])
        if not starts:
            raise SingularCovariance
        theta = fisher_scoring(sample, entries, starts[0], tol, max_iter=30).theta
        maximin, theta = _reordered(problem, maximin, theta, tol, WIDE_STRETCH, _FEW_STEPS)
        if problem.plan.few:  # That sample was of all the rows.
            return fitted_kernel(kernel, theta), maximin
    sample = VecchiaLikelihood.sampled(problem, maximin, n_rows, narrow=False)
    tol = max(0.3, 5 * _rough_tol(data, n_rows))
    return fitted_kernel(
        kernel, fisher_scoring(sample, entries, theta, tol, _FEW_STEPS).theta
    ), maximin


def _multistart(problem: Problem, tol: float) -> tuple[Maximin, Floats, list[Floats]]:
    """From a sample of rows: the maximin ordering, the best theta and the other local optima."""
    data, kernel, start = problem.data, problem.kernel, problem.start
    if start and start.order and len(start.order.order) == len(data.sites):
        return start.order, kernel.theta, []
    maximin, rough = first_order(data, kernel), max(tol, _rough_tol(data, SAMPLED_ROWS))
    optima = climbs(_sample(problem, maximin), data, kernel, rough)
    rivals = _other_optima(optima, data.values.size, rough)
    return *_reordered(problem, maximin, highest(optima).theta, rough, _STRETCH), rivals


def is_settled(problem: Problem) -> bool:
    """Whether a winner of a race, at the top of Vecchia's likelihood, can do without exact steps.

    If 12 neighbours would hardly move it from where 30 put it, all of them will move it less.
    """
    data, kernel, stencils = problem.data, problem.kernel, problem.data.sites.stencils
    if problem.effort is not Effort.MAP or not stencils:
        return False
    at = VecchiaLikelihood(problem, stencils.narrowed())(kernel.theta)
    return Steps(parameters(kernel)).propose(at, WIDEST_STEP)[1] < _LITTLE_GAIN * data.values.size


class _Approach(NamedTuple):
    """Near the top: the data with their neighbours, and what the last climb starts from."""

    data: Observations
    theta: Floats
    secants: Secants
    least_tol: float = 0.0

    def finish(self, full: VecchiaLikelihood, kernel: Kernel, tol: float) -> Optimum:
        tol = max(tol, self.least_tol)
        return fisher_scoring(full, parameters(kernel), self.theta, tol, secants=self.secants)


def _from_the_race(problem: Problem, maximin: Maximin, theta: Floats) -> _Approach:
    """For a kernel that was raced with these very neighbours. Fewer would lead it off the top."""
    data, kernel, entries = problem.data, problem.kernel, parameters(problem.kernel)
    if len(data.sites) > 2 * LARGE_SAMPLE:
        sample = VecchiaLikelihood.sampled(problem, maximin, LARGE_SAMPLE, False)
        theta = fisher_scoring(sample, entries, theta, 10 * _rough_tol(data, LARGE_SAMPLE)).theta
    return _Approach(with_stencils(data, kernel, maximin), theta, (), _RACED_TOL)


def _approach(problem: Problem, tol: float) -> _Approach:
    """Climb on a sample of rows with few neighbours, and then on all rows."""
    data, kernel, entries = problem.data, problem.kernel, parameters(problem.kernel)
    maximin, theta, rivals = _multistart(problem, tol)
    if problem.effort is Effort.MAP and not maximin.follows_kernel:
        return _from_the_race(problem, maximin, theta)
    for last in False, False, True:  # All the rows may show an anisotropy that a sample did not.
        data = with_stencils(data, kernel.clone_with_theta(theta), maximin)
        stencils = data.sites.stencils
        assert stencils is not None
        narrow = VecchiaLikelihood(replace(problem, data=data), stencils.narrowed())
        near = highest([fisher_scoring(narrow, entries, x, 1.0) for x in (theta, *rivals)])
        if last or maximin.suits(whitening := _whitening(problem, near.theta), WIDE_STRETCH):
            break
        maximin, theta, rivals = Maximin(data.sites.points, whitening), near.theta, []
    # A maximum on a bound may be only local, so climb again from the data's starts. A nugget on
    # its bound is suspect only if sites are repeated, where equal values can drive it there.
    repeated = len(np.unique(repeats(data.sites.points))) < len(data.sites)
    if any(near.on_bound & [repeated or p.role != "nugget" for p in entries]):
        starts = best_start(_sample(problem, maximin), kernel, data_starts(data, kernel))
        again = (fisher_scoring(narrow, entries, start, 1.0, beside=near) for start in starts)
        near = highest([near, *again])
    return _Approach(data, near.theta, near.secants)


def fit_vecchia(problem: Problem, tol: float) -> tuple[Observations, Optimum]:
    """The top with all the neighbours. The data come back with those that suit it."""
    start = _approach(problem, tol)
    stencils = start.data.sites.stencils
    assert stencils is not None
    full = VecchiaLikelihood(replace(problem, data=start.data), stencils)
    return start.data, start.finish(full, problem.kernel, tol)


def fit_before_solving(problem: Problem, tol: float, exact_steps: bool) -> tuple[Problem, Optimum]:
    """As `fit_vecchia`. The problem comes back with those data, and with the last filter."""
    start = _approach(problem, tol)
    full = FilterKeeping(replace(problem, data=start.data), exact_steps)
    optimum = start.finish(full, problem.kernel, tol)
    if exact_steps and not full.serves(optimum.theta):  # The steps need its value there too.
        optimum = replace(optimum, last=full(optimum.theta))
    return replace(problem, data=start.data, cached_filter=full.spare), optimum
