"""The race that `AutoKriging` holds among its candidates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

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
    layered_kernels,
    stretched_like,
)
from skcovprec.inference.selection._standings import Standings, standings
from skcovprec.inference.selection._trial import Trial, run_trial
from skcovprec.kernels._parameters import values_named

FEWEST_RACED = 12
"""With fewer distinct sites, a race would be decided by chance."""

_EXPLODED = 1.5  # A warp whose RMSE is this many times another's has a mean that cannot be trusted.
_REGIONS = 24  # Parts of the map whose errors are taken as independent.
_OUT_OF_REACH = 0.15  # A candidate whose CRPS is clearly this far above the best is dropped.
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


def default_candidate(
    shape: Shape, kernel: Kernel | None, warp: WarpSetting, trend: str = "constant"
) -> Candidate:
    """By REML, without which a trend shrinks the error bars of a small sample."""
    return Candidate(shape.name, Model(trend, kernel, reml=True, warp=warp), shape)


def _attempt(job: tuple[Problem, list[Fold], Maximin | None]) -> Trial | ValueError:
    try:
        return run_trial(*job)
    except ValueError as error:
        return error


class Race:
    """Tries candidates on the same `folds`, which hold rows of `dataset`."""

    rule = (
        "Within one standard error of the best, the simplest candidate is chosen, unless another's "
        "variogram fits at long lags where its own does not."
    )

    def __init__(self, dataset: Dataset, folds: list[Fold], bounds: Bounds = None) -> None:
        self._dataset, self._folds, self._bounds = dataset, folds, bounds
        self._on_scale: dict[WarpSetting, Dataset] = {}
        self._data = data = dataset.observations()
        self._plan = plan = Plan(len(data.sites))
        self._maximin = None if plan.dense_trial else first_order(data, self._ordering_kernel())
        self._regions = self._independent_regions()

    @staticmethod
    def _first_kernels(data: Observations) -> dict[Shape, Kernel]:
        return default_kernels(data, Ranges.ONE) | layered_kernels(data)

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
        complexity = [candidates[k].complexity for k in trials]
        return list(trials), standings([*trials.values()], complexity, self._regions)

    def _with_anisotropy(self, candidates: list[Candidate]) -> list[Candidate]:
        """The best candidate again with anisotropy; and if that helps, those within its reach."""
        (ran, table), warp = self._standings(candidates), candidates[0].model.warp
        kernels = default_kernels(self._under(warp).observations(), Ranges.TURNED)
        near = np.flatnonzero(table.behind - table.std_behind <= _OUT_OF_REACH * table.crps.min())
        plain: dict[Shape, Candidate] = {}
        for k in near[np.argsort(table.crps[near], kind="stable")]:
            if (shape := Shape(candidates[ran[k]].structure, Ranges.TURNED)) in kernels:
                plain.setdefault(shape, candidates[ran[k]])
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
            before, after = self._standings([leader, tried[0]])[1].crps
            if after >= before:
                return tried
            for k, other in enumerate(others):
                start = stretched_like(rest[k].kernel, other.kernel, leader.kernel, tried[0].kernel)
                rest[k] = replace(rest[k].refitted(kernel=start), order=tried[0].found_order)
        return tried + self._run_round(rest)[0]

    def _with_trend(self, candidates: list[Candidate]) -> list[Candidate]:
        """The best and the winner so far, again with a linear trend if the sites allow one."""
        ran, table = self._standings(candidates)
        leaders = [candidates[ran[k]] for k in sorted({int(np.argmin(table.crps)), table.winner})]
        variants = [x.refitted(trend="linear") for x in leaders]
        return [candidate for candidate in self._run_round(variants)[0] if candidate.trial]

    def _choose_warp(self, warps: Sequence[WarpSetting]) -> tuple[Candidate, list[Candidate]]:
        """The simplest candidate under the best of `warps`, and under the others."""
        tried, errors = self._run_round(
            [self.first_candidates(self._under(x), x)[0] for x in warps]
        )
        if len(errors) == len(tried):
            raise errors[0]
        ran, table = self._standings(tried)
        sound = [tried[k] for k in np.compress(table.rmse <= _EXPLODED * table.rmse.min(), ran)]
        best = sound[self._standings(sound)[1].winner]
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
        """Settle the warp, then race shapes, anisotropy and a trend in turn."""
        first, others = self._choose_warp(warps)
        candidates = self._shapes(first)
        candidates += self._with_anisotropy(candidates)
        candidates += self._with_trend(candidates)
        ran, table = self._standings(candidates)
        everyone = candidates + others
        return Outcome(everyone, ran[table.winner], self._standings(everyone)[1])

    def run(self, given: list[Candidate]) -> Outcome:
        candidates, errors = self._run_round(given)
        if len(errors) == len(candidates):
            raise errors[0]
        ran, table = self._standings(candidates)
        return Outcome(candidates, ran[table.winner], table, errors)
