"""From a user's `random_state` to random numbers. NumPy's global generator is left alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skcovprec._runtime._parallel import spans, worker_map
from skcovprec._runtime._typing import Floats

Sampler = Callable[[int, np.random.Generator], Floats]
"""Makes so many draws, as columns."""


def seed_from(random_state: Any) -> int:
    """A number drawn from an int, a `RandomState` or, for None, fresh entropy."""
    given = isinstance(random_state, np.random.RandomState)
    return int((random_state if given else np.random.RandomState(random_state)).randint(2**31 - 1))


def generator_from(random_state: Any) -> np.random.Generator:
    """The generator for any of those, or a `Generator` itself."""
    legacy = isinstance(random_state, np.random.RandomState)
    return np.random.default_rng(seed_from(random_state) if legacy else random_state)


def draw_in_batches(sampler: Sampler, count: int, rng: np.random.Generator, size: int) -> Floats:
    """`count` draws that each involve `size` numbers, on joblib's workers if there are any.

    The batches and their seeds do not depend on where they run.
    """
    counts = [span.stop - span.start for span in spans(count, max(16, 2**20 // size))]
    if len(counts) == 1:
        return sampler(count, rng)
    batches = zip(counts, rng.spawn(len(counts)), strict=True)
    return np.hstack(worker_map(lambda batch: sampler(*batch), batches, threaded=False))
