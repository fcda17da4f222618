"""The race that `AutoKriging` holds among its candidates."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import FitFailedWarning
from sklearn.gaussian_process.kernels import Kernel
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state

from skcovprec._runtime._parallel import worker_map
from skcovprec.inference.selection._candidates import default_kernels
from skcovprec.estimators.base._gp import BaseGP
from skcovprec.estimators._difference_filter import DifferenceFilterGP
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.geometry._folds import Fold, coarse_blocks, gap_folds
from skcovprec.geometry._sites import repeats
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.data._default_kernels import default_kernel
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.selection._standings import Standings, standings
from skcovprec.inference.optimize._starts import first_order
from skcovprec.inference.selection._trial import DENSE_FIT, Trial, run_trial

_FEWEST_SITES = 12  # With fewer, a race would be decided by chance.
_FOLDS, _MOST_TESTED = 10, 3000
_REGIONS = 24
_OUT_OF_REACH = 0.15  # A candidate whose CRPS is surely this far behind gets no further trial.


@dataclass(frozen=True, eq=False)
class Entry:
    """A candidate. `complexity` counts the estimated parameters of its kernel and trend."""

    name: str
    estimator: BaseGP
    trial: Trial | None = None
    complexity: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    """`standings` are those of the entries with a trial. `validation` says how it was done."""

    entries: list[Entry]
    winner: int
    validation: str
    standings: Standings | None = None


def _default(name: str, kernel: Kernel, trend: str = "constant") -> Entry:
    """By REML, without which a trend shrinks the error bars of a small sample."""
    return Entry(name, DifferenceFilterGP(kernel, trend=trend, reml=True))


def _attempt(job: tuple[Any, ...]) -> Trial | ValueError:
    try:
        return run_trial(*job)
    except ValueError as error:
        return error


class Race:
    """The user's data, in the form that each candidate needs."""

    def __init__(
        self, X: ArrayLike, y: ArrayLike, noise_var: ArrayLike | None, coords: Any, metric: str
    ) -> None:
        self._inputs = X, y, noise_var
        self._plain = DifferenceFilterGP(coords=coords, metric=metric)
        self._data: Observations
        self._folds: list[Fold] = []
        self._maximin: Maximin | None = None

    def _prepare(self, estimator: BaseGP) -> tuple[Observations, Kernel, bool, bool]:
        """Its data, its kernel, whether that is to be estimated, and whether by REML."""
        model = {key: getattr(estimator, key) for key in ("kernel", "trend", "reml", "optimizer")}
        exact = self._plain.set_params(**model)
        data = exact._prepare(*self._inputs)
        return data, *exact._initial_kernel(data), exact._restricted

    def _make_folds(self, cv: Any, X_target: ArrayLike | None, random_state: Any) -> str:
        """Sets the folds, as rows of `X`, and describes them."""
        data, seed = self._data, 0
        if random_state is not None:
            seed = check_random_state(random_state).randint(2**31 - 1)
        rng = np.random.default_rng(seed)
        if isinstance(cv, str | Integral):
            n_splits = int(cv) if isinstance(cv, Integral) else _FOLDS
            sites, targets = data.sites.gridded(), None
            if X_target is not None:
                columns, names = self._plain._columns, getattr(self._plain, "feature_names_in_", ())
                targets = sites.embed(target_coordinates(X_target, columns, list(names)))
            folds = gap_folds(sites, targets, n_splits, rng)
            folds = [Fold(data.rows[fold.train], data.rows[fold.test]) for fold in folds]
            aim = "the places to be predicted"
            how = f"that are as far from the training sites as {aim} are"
        else:
            pairs = check_cv(cv).split(*self._inputs[:2])
            every = np.arange(len(data.sites))
            folds, how = [Fold(every[train], every[test]) for train, test in pairs], "given by cv"
        tested = sum(len(fold.test) for fold in folds)
        if not folds or not all(len(fold.train) and len(fold.test) for fold in folds):
            raise ValueError("cv must give at least one split, with training and test rows.")
        for fold in folds:
            count = -(-len(fold.test) * min(tested, _MOST_TESTED) // tested)
            self._folds.append(replace(fold, test=rng.permutation(fold.test)[:count]))
        tested = sum(len(fold.test) for fold in self._folds)
        return f"validated at {tested:,} held-out sites, in {len(folds)} folds {how}."

    def _heat(self, entries: Sequence[Entry]) -> tuple[list[Entry], list[ValueError]]:
        """The entries with their trials, and the errors of those that have none."""
        jobs, done, errors = {}, list(entries), []
        for k, entry in enumerate(entries):
            try:
                data, kernel, estimate, reml = self._prepare(entry.estimator)
            except ValueError as error:
                errors.append(error)
                continue
            same = np.array_equal(data.rows, self._data.rows)
            if same:  # Candidates share one copy of the sites.
                data = replace(data, sites=replace(self._data.sites, axes=data.sites.axes))
            jobs[k] = data, kernel, estimate, reml, self._folds, self._maximin if same else None
        for k, trial in zip(jobs, worker_map(_attempt, jobs.values(), threaded=False), strict=True):
            if isinstance(trial, ValueError):
                errors.append(trial)
            else:
                complexity = trial.n_parameters + jobs[k][0].basis.shape[1]
                done[k] = replace(entries[k], trial=trial, complexity=complexity)
        return done, errors

    def _standings(self, entries: Sequence[Entry]) -> tuple[list[int], Standings]:
        """Which entries have a trial, and how those compare."""
        data, region = self._data, np.empty(len(self._data.sites), np.int64)
        region[data.rows] = coarse_blocks(data.sites, _REGIONS)
        regions = np.concatenate([region[fold.test] for fold in self._folds])
        trials = {k: entry.trial for k, entry in enumerate(entries) if entry.trial}
        complexity = [entries[k].complexity for k in trials]
        return list(trials), standings([*trials.values()], complexity, regions, data.values.size)

    def _with_anisotropy(self, entries: list[Entry]) -> list[Entry]:
        """The candidates that are within reach of the best, again with anisotropy."""
        (ran, table), kernels = self._standings(entries), default_kernels(self._data, True)
        near = table.behind - table.std_behind <= _OUT_OF_REACH * table.crps.min()
        variants = [
            _default(f"{name}, anisotropic", kernels[name])
            for name in (entries[k].name for k in np.compress(near, ran))
            if name in kernels
        ]
        return self._heat(variants)[0]

    def _with_trend(self, entries: list[Entry]) -> list[Entry]:
        """The best and the winner so far, again with a linear trend if the sites allow one."""
        ran, table = self._standings(entries)
        leaders = [entries[ran[k]] for k in sorted({int(np.argmin(table.crps)), table.winner})]
        variants = [
            _default(leader.name, leader.trial.kernel, "linear")
            for leader in leaders
            if leader.trial
        ]
        return [entry for entry in self._heat(variants)[0] if entry.trial]

    def run(
        self, given: list[Entry] | None, cv: Any, X_target: ArrayLike | None, random_state: Any
    ) -> Outcome:
        """Race the entries `given`, or else the default ones."""
        self._data = data = self._plain._prepare(*self._inputs)
        entries = given or [
            _default(name, kernel)
            for name, kernel in default_kernels(data, anisotropic=False).items()
        ]
        if not data.spread:
            return Outcome(entries[:1], 0, "no race was run, as the mean explains the data.")
        if len(np.unique(repeats(data.sites.points))) < _FEWEST_SITES:
            return Outcome(entries[:1], 0, f"no race was run on under {_FEWEST_SITES} sites.")
        validation = self._make_folds(cv, X_target, random_state)
        if len(data.sites) > DENSE_FIT:
            self._maximin = first_order(data, default_kernel(data))
        entries, errors = self._heat(entries)
        if len(errors) == len(entries):
            raise errors[0]
        if given is None:
            entries += self._with_anisotropy(entries)
            entries += self._with_trend(entries)
        elif errors:
            message = f"{len(errors)} of the candidates could not be tried. The first: {errors[0]}"
            warnings.warn(message, FitFailedWarning, stacklevel=3)
        ran, table = self._standings(entries)
        return Outcome(entries, ran[table.winner], validation, table)
