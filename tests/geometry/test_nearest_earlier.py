import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovprec.geometry._nearest import Ranking, nearest_earlier, shortlist
from skcovprec.geometry._tree import build_tree

RNG = np.random.default_rng(0)
LAYOUTS = {
    "scattered": RNG.random((3000, 3)),
    "few": RNG.random((40, 2)),
    "a grid, full of ties": np.indices((40, 40)).reshape(2, -1).T.astype(float),
    "repeated": np.repeat(RNG.random((30, 2)), 40, axis=0),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("guess", [0.0, 0.01, 5.0, np.inf])
def test_the_search_finds_what_sorting_does_whatever_the_guess(layout, guess):
    rng, tree = np.random.default_rng(1), build_tree(LAYOUTS[layout], 24)
    n = len(tree.points)
    ranking = Ranking.of(tree, rng.permutation(n))
    for wanted in (1, 7, 30, 130) * 10:
        point, limit = tree.points[rng.integers(n)], int(n * rng.random() ** 3)
        found, squares = np.empty(wanted, np.int64), np.sum((tree.points - point) ** 2, axis=1)
        nearest_earlier(ranking, point, limit, found, guess, shortlist(wanted))
        found, rest = found[:limit], found[limit:]
        assert len(set(found)) == len(found) and np.all(ranking.rank[found] < limit)
        assert_allclose(squares[found], np.sort(squares[ranking.rank < limit])[:wanted])
        assert np.all(rest == -1)
