"""The order in which threads work through the supernodes."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skcovprec._runtime._compile import compiled
from skcovprec._runtime._parallel import serial_blas, thread_map
from skcovprec._runtime._typing import Ints

# A subtree is one task if it has at most 1/32 of the work, within these bounds in flops.
_TASK_FLOPS = 1e7, 2e9


@dataclass(frozen=True)
class Schedule:
    """Stages that follow one another, each a list of tasks that may run at once.

    Small subtrees make one stage, and the supernodes above them go level by level.
    The cut depends on the pattern alone, so results do not depend on the number of threads.
    """

    upward: list[list[Ints]]  # steps: a link to apply, or ~s to eliminate supernode s
    downward: list[list[Ints]]  # supernodes, each after its ancestors


def run(stages: list[list[Ints]], task: Callable[[Ints], None]) -> None:
    """Call `task` on every task of every stage."""
    with serial_blas:
        for stage in stages:
            thread_map(task, stage)


def schedule(parent: Ints, widths: Ints, heights: Ints, links: Ints) -> Schedule:
    """Plan the passes up and down a tree of supernodes."""
    work = widths * (heights + 30.0) ** 2
    limit = float(np.clip(work.sum() / 32, *_TASK_FLOPS))
    level, depth = _levels(parent, work, limit)
    nodes = np.arange(len(parent))

    # Consecutive small subtrees share a task, named by its first supernode.
    ends = (level == 0) & ((parent < 0) | (level[parent] > 0))
    subtree = np.cumsum(ends) - ends
    done = np.cumsum(np.where(level == 0, work, 0))[ends] // limit
    batch = np.append(done, 0).astype(np.int64)[subtree]
    task = np.where(level == 0, batch, batch.max() + 1 + nodes)

    # A link into the top of the tree is applied in the stage after its source is eliminated.
    source, target = links[:, 0], links[:, 1]
    stage = np.concatenate([np.where(level[target] > 0, level[source] + 1, 0), level])
    written = np.concatenate([target, nodes])
    steps = np.concatenate([np.arange(len(links)), ~nodes])
    cost = np.concatenate([widths[source] * links[:, 3] * heights[source], work / 4])
    upward = _stages(steps, stage, task[written], written, cost)
    return Schedule(upward, _stages(nodes, depth, task, -nodes, work))


def _stages(steps: Ints, stage: Ints, task: Ints, key: Ints, cost: Ints) -> list[list[Ints]]:
    """Group the steps, sorted by `key` within a task, with the costliest tasks first."""
    order = np.lexsort((key, task, stage))
    steps, stage, task = steps[order], stage[order], task[order]
    cuts = np.flatnonzero(np.append(True, (np.diff(stage) != 0) | (np.diff(task) != 0)))
    tasks, costs = np.split(steps, cuts[1:]), np.add.reduceat(cost[order], cuts)
    bounds = [*np.unique(stage[cuts], return_index=True)[1], len(cuts)]
    return [
        [tasks[low + i] for i in np.argsort(-costs[low:high])] for low, high in pairwise(bounds)
    ]


@compiled
def _levels(parent: Ints, work: Ints, limit: float) -> tuple[Ints, Ints]:
    """The height above the subtrees of at most `limit` work, and the depth below the root.

    Within those subtrees the height is zero, and the depth is beyond all others.
    """
    level, total = np.full(len(parent), 0), work.copy()
    for s in range(len(parent)):
        level[s] += total[s] > limit
        if parent[s] >= 0:
            total[parent[s]] += total[s]
            level[parent[s]] = max(level[parent[s]], level[s])
    depth = np.full(len(parent), len(parent))
    for s in range(len(parent) - 1, -1, -1):
        if level[s]:
            depth[s] = depth[parent[s]] + 1 if parent[s] >= 0 else 0
    return level, depth
