"""The supernodal factor and its selected inverse, against dense linear algebra."""

import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from skcovprec._runtime._parallel import threads
from skcovprec.solvers._sparse import (
    Cholmod,
    NotPositiveDefinite,
    SelectedInverse,
    analyse,
    factorise,
)


def tapered(n, dimension, reach):
    sites = np.random.default_rng(n).random((n, dimension))
    t = np.minimum(cdist(sites, sites) / reach, 1)
    return (1 - t) ** 4 * (1 + 4 * t) + 0.1 * np.eye(n)


def periodic_lattice(side):
    ring = 2 * np.eye(side) - np.roll(np.eye(side), 1, 0) - np.roll(np.eye(side), -1, 0)
    operator = np.kron(ring, np.eye(side)) + np.kron(np.eye(side), ring) + np.eye(side**2)
    return operator @ operator


MATRICES = {
    "one row": lambda: np.array([[2.0]]),
    "diagonal": lambda: np.diag(np.arange(1.0, 8)),
    "line": lambda: tapered(300, 1, 0.03),
    "islands": lambda: tapered(400, 2, 0.04),
    "plane": lambda: tapered(1200, 2, 0.15),
    "space": lambda: tapered(900, 3, 0.4),
    "full": lambda: tapered(450, 2, 2.0),
    "lattice": lambda: periodic_lattice(20),
}


@pytest.fixture(params=["built-in", "cholmod"])
def backend(request):
    if request.param == "built-in":
        return factorise
    pytest.importorskip("sksparse.cholmod")
    return lambda analysis, values: Cholmod(analysis).factorise(values)


@pytest.mark.parametrize("name", MATRICES)
def test_factor_and_selected_inverse_match_dense(name, backend):
    dense = MATRICES[name]()
    n, rng = len(dense), np.random.default_rng(0)
    lower = sparse.csr_array(np.tril(dense))
    factor = backend(analyse(lower), lower.data)
    inverse, rhs = np.linalg.inv(dense), rng.normal(size=(n, 37))

    assert_allclose(factor.log_determinant(), np.linalg.slogdet(dense)[1], rtol=1e-11)
    assert_allclose(factor.solve(rhs), inverse @ rhs, atol=1e-9)
    assert_allclose(factor.solve(rhs[:, 0]), inverse @ rhs[:, 0], atol=1e-9)
    root = factor.multiply_lower(np.eye(n))
    assert_allclose(root @ root.T, dense, atol=1e-11)
    assert_allclose(root @ factor.solve_lower(rhs), rhs, atol=1e-10)
    assert_allclose(root.T @ factor.solve_upper(rhs), rhs, atol=1e-10)

    columns = rng.normal(size=(n, 150)) * (rng.random((n, 150)) < 2 / n)
    expected = np.sum(columns * (inverse @ columns), axis=0)
    assert_allclose(factor.inverse_quadratic(sparse.csc_array(columns)), expected, atol=1e-9)

    selected, entries = SelectedInverse(factor), lower.nonzero()
    assert_allclose(selected.values, inverse[entries], atol=1e-10)
    middle = rng.normal(size=(n, n))
    middle = (middle + middle.T) * (dense != 0)
    expected = (inverse @ middle @ inverse)[entries]
    assert_allclose(selected.sandwich(middle[entries]), expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_in_either_triangle_or_both(seed, backend):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 120)
    half = rng.normal(size=(n, n)) * (rng.random((n, n)) < rng.uniform(0, 4) / n)
    dense = half @ half.T + np.eye(n)
    stored = sparse.csr_array([np.tril, np.triu, np.asarray][seed % 3](dense))
    analysis = analyse(stored)
    selected = SelectedInverse(backend(analysis, stored.data))
    places = analysis.locate(sparse.csr_array(np.ones((n, n)))).reshape(n, n)
    assert (places[dense != 0] >= 0).all()
    found = places >= 0
    assert_allclose(selected.panels[places[found]], np.linalg.inv(dense)[found], atol=1e-11)


def test_a_stored_zero_is_an_entry():
    dense = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    pattern = sparse.csr_array(np.ones((3, 3)))
    pattern.data = dense.ravel()
    selected = SelectedInverse(factorise(analyse(pattern), pattern.data))
    assert_allclose(selected.values, np.linalg.inv(dense).ravel())


def test_threads_do_not_change_a_bit():
    lower = sparse.csr_array(np.tril(MATRICES["plane"]()))
    results = []
    for n_jobs in (1, 3):
        with threads(n_jobs):
            analysis = analyse(lower)
            results.append(SelectedInverse(factorise(analysis, lower.data)).sandwich(lower.data**2))
    assert max(map(len, analysis.schedule.upward)) > 1
    assert_array_equal(*results)


def test_a_child_process_finds_the_same_order(monkeypatch):
    _metis = pytest.importorskip("skcovprec.solvers._sparse._metis", exc_type=ImportError)
    lower = sparse.csr_array(np.tril(MATRICES["lattice"]()))
    here = analyse(lower).order
    monkeypatch.setattr(_metis, "_EDGES_IN_PROCESS", 0)
    monkeypatch.setattr(_metis, "_order", None)
    assert_array_equal(analyse(lower).order, here)


def without_pymetis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.delitem(sys.modules, "skcovprec.solvers._sparse._metis", raising=False)


@pytest.mark.slow  # It compiles the dissection.
@pytest.mark.parametrize("name", MATRICES)
def test_without_pymetis_the_factor_matches_dense_on_any_number_of_threads(name, monkeypatch):
    without_pymetis(monkeypatch)
    dense = MATRICES[name]()
    lower = sparse.csr_array(np.tril(dense))
    with threads(1):
        analysis = analyse(lower)
    with threads(3):
        assert_array_equal(analyse(lower).order, analysis.order)
    assert_array_equal(np.sort(analysis.order), np.arange(len(dense)))
    solved = factorise(analysis, lower.data).solve(dense[:, 0])
    assert_allclose(solved, np.eye(len(dense))[0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "reach", "period"),
    [
        (np.argwhere(np.ones((120, 120))), 1.1, None),
        (np.argwhere(np.ones((90, 90))), 2.1, 90),
        (np.argwhere(np.ones((22, 22, 22))), 1.1, None),
        (np.argwhere(np.ones((16, 16, 16))), 1.8, 16),
        (np.random.default_rng(0).random((10_000, 2)), 0.03, None),
        (np.random.default_rng(0).normal(size=(6000, 3)), 0.35, None),
    ],
)
def test_without_pymetis_the_factor_is_little_larger(sites, reach, period, monkeypatch):
    pytest.importorskip("pymetis")
    pairs = cKDTree(sites, boxsize=period).query_pairs(reach, output_type="ndarray")
    pattern = sparse.csr_array((np.ones(len(pairs)), pairs.T), shape=(len(sites),) * 2)
    by_metis = analyse(pattern)
    without_pymetis(monkeypatch)
    own = analyse(pattern)
    assert (own.order != by_metis.order).any() and own.nbytes < 1.3 * by_metis.nbytes


def test_size_is_known_before_factorising_and_far_below_the_natural_orders():
    dense = tapered(1500, 2, 0.06)
    lower = sparse.csr_array(np.tril(dense))
    analysis = analyse(lower)
    assert analysis.nbytes == factorise(analysis, lower.data).panels.nbytes
    assert analysis.nbytes / 8 < 0.2 * np.count_nonzero(np.linalg.cholesky(dense))


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(bad, backend):
    dense = MATRICES["islands"]()
    dense[7, 7] = bad
    lower = sparse.csr_array(np.tril(dense))
    with pytest.raises(NotPositiveDefinite, match="not positive definite"):
        backend(analyse(lower), lower.data)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="square CSR"):
        analyse(sparse.csr_array(np.ones((2, 3))))
    analysis = analyse(sparse.eye_array(3, format="csr"))
    with pytest.raises(ValueError, match="one value for each stored entry"):
        factorise(analysis, np.ones(4))
    with pytest.raises(ValueError, match="4 rows"):
        factorise(analysis, np.ones(3)).solve(np.ones(4))


def test_cholmod_serves_many_matrices_and_survives_pickling():
    pytest.importorskip("sksparse.cholmod")
    dense = MATRICES["line"]()
    lower = sparse.csr_array(np.tril(dense))
    cholmod = pickle.loads(pickle.dumps(Cholmod(analyse(lower))))
    first = cholmod.factorise(lower.data)
    with pytest.raises(NotPositiveDefinite):
        cholmod.factorise(-lower.data)
    second = cholmod.factorise(2 * lower.data)
    assert_allclose(first.log_determinant(), np.linalg.slogdet(dense)[1])
    assert_allclose(second.log_determinant(), np.linalg.slogdet(2 * dense)[1])


def test_missing_cholmod_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[cholmod\]"'):
        Cholmod(analyse(sparse.eye_array(3, format="csr")))
