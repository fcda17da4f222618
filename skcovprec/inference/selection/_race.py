"""The race that `AutoKriging` holds among its candidates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._parallel import worker_map
from skcovprec._runtime._progress import advance
from skcovprec._runtime._typing import Ints
from skcovprec.geometry._folds import Fold, coarse_blocks
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference._plan import Plan
from skcovprec.inference.data._dataset import Dataset
from skcovprec.inference.data._default_kernels import Ranges, default_kernel
from skcovprec.inference.data._observations import Observations
from skcovprec.inference.data._problem import Model, Problem, Start
from skcovprec.inference.data._warps import Bounds, WarpSetting
from skcovprec.inference.gaussian._censoring import pose
from skcovprec.inference.gaussian._vecchia_search import first_order
from skcovprec.inference.selection._candidates import (
    Shape,
    Structure,
    default_kernels,
    stretched_like,
)
from skcovprec.inference.selection._standings import Standings, standings
from skcovprec.inference.selection._trial import Trial, log_evidence, run_trial
from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.kernels._parameters import values_named

FEWEST_RACED = 12
"""With fewer distinct sites, a race would be decided by chance."""

_EXPLODED = 1.5  # A warp whose RMSE is this many times another's has a mean that cannot be trusted.
_REGIONS = 24  # Parts of the map whose errors are taken as independent.
_OUT_OF_REACH = 0.15  # A candidate whose CRPS is clearly this far above the best is dropped.
# In standard errors. On few sites a race is noisy, and must be clear to overrule the evidence.
_CLOSE, _CLOSE_ON_FEW, _CLOSE_AMONG_WARPS = 1.0, 3.0, 2.0
_ROUGH = 0.75  # Many sites tell this ν from 1.5 beyond doubt.


@dataclass(frozen=True, eq=False)
class Candidate:
    """`shape` is that of a default kernel. `complexity` counts the estimated parameters.

    `order` is the order of the sites to begin with, if not the race's own. With `refit`, its kernel
    comes from a similar candidate's estimate, and is refined without trying other starts.
    """

    name: str
    model: Model
    shape: Shape | None = None
    trial: Trial | None = None
    complexity: int = 0
    order: Maximin | None = None
    refit: bool = False

    @property
    def kernel(self) -> Kernel | None:
        """As it was raced, or else as it was given."""
        return self.trial.kernel if self.trial else self.model.kernel

    @property
    def found_order(self) -> Maximin | None:
        """The order of the sites that suits it as it was raced."""
        return self.trial.order if self.trial else None

    @property
    def structure(self) -> Structure:
        assert self.shape is not None
        return self.shape.structure

    def refitted(self, **changes: Any) -> "Candidate":
        """A candidate with these `changes` to its model, which starts from this one's estimate."""
        model = replace(replace(self.model, kernel=self.kernel), **changes)
        return Candidate(self.name, model, self.shape, order=self.found_order, refit=True)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`standings` are those of the candidates with a trial, and `errors` those of the others."""

    candidates: list[Candidate]
    winner: int
    standings: Standings | None = None
    errors: Sequence[ValueError] = ()
    rule: str = ""


def default_candidate(shape: Shape, kernel: Kernel | None, warp: WarpSetting) -> Candidate:
    """By REML, without which the mean shrinks the error bars of a small sample."""
    return Candidate(shape.name, Model(kernel=kernel, reml=True, has_priors=True, warp=warp), shape)


def _attempt(job: tuple[Problem, list[Fold], Maximin | None]) -> Trial | ValueError:
    try:
        return run_trial(*job)
    except ValueError as error:
        return error


class Rule(NamedTuple):
    """Within `n_errors` standard errors of the best CRPS, the least `cost` wins."""

    n_errors: float
    cost: Callable[[Candidate], float]
    words: str


class Race:
    """Tries candidates on the same `folds`, which hold rows of `dataset`."""

    def __init__(self, dataset: Dataset, folds: list[Fold], bounds: Bounds = None) -> None:
        self._dataset, self._folds, self._bounds = dataset, folds, bounds
        self._on_scale: dict[WarpSetting, Dataset] = {}
        self._data = data = dataset.observations()
        self._plan = plan = Plan(len(data.sites))
        self._maximin = None if plan.dense_trial else first_order(data, self._ordering_kernel())
        self._regions, self._evidence = self._independent_regions(), cache(self._log_evidence)

    @staticmethod
    def _first_kernels(data: Observations) -> dict[Shape, Kernel]:
        return default_kernels(data, Ranges.ONE)

    @classmethod
    def first_candidates(cls, dataset: Dataset, warp: WarpSetting) -> list[Candidate]:
        """The default candidates of the first round, for a `dataset` under `warp`."""
        kernels = cls._first_kernels(dataset.observations())
        return [default_candidate(shape, kernel, warp) for shape, kernel in kernels.items()]

    def _under(self, warp: WarpSetting) -> Dataset:
        """The dataset under `warp`. Its candidates share the working values of the simplest."""
        if warp not in self._on_scale:
            dataset = self._dataset.warped(warp, self._bounds)
            if dataset.limits:
                dataset = pose(dataset, self.first_candidates(dataset, warp)[0].model)[0]
            self._on_scale[warp] = dataset
        return self._on_scale[warp]

    def _ordering_kernel(self) -> Kernel:
        return default_kernel(self._data)

    def _independent_regions(self) -> Ints:
        """A label for each test site of each fold in turn."""
        region = np.zeros(self._data.n_rows, np.int64)
        region[self._data.rows] = coarse_blocks(self._data.sites, _REGIONS)
        return np.concatenate([region[fold.test] for fold in self._folds])

    def _run_round(
        self, candidates: Sequence[Candidate]
    ) -> tuple[list[Candidate], list[ValueError]]:
        """The candidates with their trials, and the errors of those that have none."""
        jobs, done, errors = {}, list(candidates), []
        for k, candidate in enumerate(candidates):
            try:
                problem = self._under(candidate.model.warp).pose(candidate.model)
            except ValueError as error:
                errors.append(error)
                continue
            same_rows = np.array_equal(problem.data.sites.points, self._data.sites.points)
            problem = replace(problem, start=Start() if candidate.refit else None)
            jobs[k] = (
                problem,
                self._folds,
                (candidate.order or self._maximin) if same_rows else None,
            )
        for k, trial in zip(jobs, worker_map(_attempt, jobs.values()), strict=True):
            advance("candidates")
            if isinstance(trial, ValueError):
                errors.append(trial)
            else:
                problem = jobs[k][0]
                complexity = (
                    trial.n_parameters
                    + problem.data.basis.shape[1]
                    + (candidates[k].model.warp is not None)
                )
                done[k] = replace(candidates[k], trial=trial, complexity=complexity)
        return done, errors

    def _standings(self, candidates: Sequence[Candidate]) -> tuple[list[int], Standings]:
        """Which candidates have a trial, and how those compare."""
        trials = {k: candidate.trial for k, candidate in enumerate(candidates) if candidate.trial}
        return list(trials), standings([*trials.values()], self._regions)

    def _log_evidence(self, candidate: Candidate) -> float:
        problem = self._under(candidate.model.warp).pose(candidate.model)
        try:
            return log_evidence(replace(problem, kernel=candidate.kernel), candidate.found_order)
        except SingularCovariance:
            return -np.inf

    def _rule(self, candidates: Sequence[Candidate]) -> Rule:
        alike = len({x.model.warp for x in candidates}) == 1
        if self._plan.few and alike and all(x.model.has_priors for x in candidates):
            words = "three standard errors of the best, the most probable candidate given the data"
            return Rule(_CLOSE_ON_FEW, lambda x: -self._evidence(x), words)
        words = "one standard error of the best, the simplest candidate"
        return Rule(_CLOSE, attrgetter("complexity"), words)

    def _winner(self, candidates: Sequence[Candidate]) -> Candidate:
        (ran, table), rule = self._standings(candidates), self._rule(candidates)
        return min((candidates[ran[k]] for k in table.within(rule.n_errors)), key=rule.cost)

    def _outcome(self, candidates: list[Candidate], others: Sequence[Candidate] = ()) -> Outcome:
        everyone, rule = [*candidates, *others], f"Within {self._rule(candidates).words} is chosen."
        winner = everyone.index(self._winner(candidates))
        return Outcome(everyone, winner, self._standings(everyone)[1], rule=rule)

    def _ranked(self, candidates: list[Candidate]) -> list[Candidate]:
        """The most promising first: by the evidence on few sites, and else by CRPS."""
        if self._plan.few:
            return sorted(candidates, key=self._evidence, reverse=True)
        return [
            candidates[k] for k in np.argsort(self._standings(candidates)[1].crps, kind="stable")
        ]

    def _with_anisotropy(self, candidates: list[Candidate]) -> list[Candidate]:
        """The best candidate again with anisotropy; and if that helps, those within its reach."""
        (ran, table), warp = self._standings(candidates), candidates[0].model.warp
        kernels = default_kernels(self._under(warp).observations(), Ranges.TURNED)
        near = np.flatnonzero(table.behind - table.std_behind <= _OUT_OF_REACH * table.crps.min())
        plain: dict[Shape, Candidate] = {}
        for candidate in self._ranked([candidates[ran[k]] for k in near]):
            if (shape := Shape(candidate.structure, Ranges.TURNED)) in kernels:
                plain.setdefault(shape, candidate)
        variants = [
            replace(
                default_candidate(shape, kernels[shape], warp),
                order=x.found_order,
            )
            for shape, x in plain.items()
        ]
        tried, rest = self._run_round(variants[:1])[0], variants[1:]
        if tried and tried[0].trial:
            leader, *others = plain.values()
            if self._ranked([leader, tried[0]])[0] is leader:
                return tried
            for k, other in enumerate(others):
                start = stretched_like(rest[k].kernel, other.kernel, leader.kernel, tried[0].kernel)
                rest[k] = replace(rest[k].refitted(kernel=start), order=tried[0].found_order)
        return tried + self._run_round(rest)[0]

    def _with_lasting_part(self, candidates: list[Candidate]) -> list[Candidate]:
        """A last round, which only a race in space and time has."""
        return []

    def _choose_warp(self, warps: Sequence[WarpSetting]) -> tuple[Candidate, list[Candidate]]:
        """The simplest candidate under the best of `warps`, and under the others."""
        tried, errors = self._run_round(
            [self.first_candidates(self._under(x), x)[0] for x in warps]
        )
        if len(errors) == len(tried):
            raise errors[0]
        ran, table = self._standings(tried)
        sound = [tried[k] for k in np.compress(table.rmse <= _EXPLODED * table.rmse.min(), ran)]
        best = self._winner(sound)
        if self._plan.few:  # The values' own skewness then tells more than a race can.
            close = [sound[k] for k in self._standings(sound)[1].within(_CLOSE_AMONG_WARPS)]
            best = next((x for x in close if x.model.warp == "boxcox"), best)
        return best, [candidate for candidate in tried if candidate is not best]

    def _shapes(self, first: Candidate) -> list[Candidate]:
        """`first` and the other shapes. On many sites, those with ν = 1.5 run only if they may win.

        That is if the estimate of ν is not low; or, for a range along each axis, if that helps the
        exponential. Layers can make a smooth field look rough to an isotropic kernel.
        """
        every = self.first_candidates(self._under(first.model.warp), first.model.warp)
        shapes = {x.shape: x for x in [*every, first] if x.shape}
        free, smooth = Shape(Structure.FREE), Shape(Structure.SMOOTH)

        def run(chosen: Iterable[Shape]) -> None:
            chosen = list(chosen)
            shapes.update(zip(chosen, self._run_round([shapes[x] for x in chosen])[0], strict=True))

        many = self._plan.thrifty and free in shapes
        waiting = [x for x in shapes if many and x.structure is Structure.SMOOTH]
        run(x for x in shapes if x not in (first.shape, *waiting))
        if waiting and shapes[free].trial and values_named(shapes[free].kernel, "nu")[0] <= _ROUGH:
            layered = [y for x, y in shapes.items() if x.ranges is Ranges.AXES and y.trial]
            helps = bool(self._standings([first, *layered])[1].crps.argmin())
            for shape in waiting:
                if shape == smooth or not helps:
                    del shapes[shape]
        run(x for x in waiting if x in shapes)
        return list(shapes.values())

    def run_default(self, warps: Sequence[WarpSetting]) -> Outcome:
        """Settle the warp, then race shapes and anisotropy in turn."""
        first, others = self._choose_warp(warps)
        candidates = self._shapes(first)
        candidates += self._with_anisotropy(candidates)
        return self._outcome(candidates + self._with_lasting_part(candidates), others)

    def run(self, given: list[Candidate]) -> Outcome:
        candidates, errors = self._run_round(given)
        if len(errors) == len(candidates):
            raise errors[0]
        return replace(self._outcome(candidates), errors=errors)
