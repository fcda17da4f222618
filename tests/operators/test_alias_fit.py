import numpy as np
import pytest

from skcovprec.geometry._lattice import Lattice
from skcovprec.kernels import Matern
from skcovprec.kernels._anisotropy import Axes
from skcovprec.operators.markov import _matern
from skcovprec.operators.markov._matern import MaternParts, Scheme


@pytest.mark.parametrize(("d", "nu"), [(1, 0.3), (1, 0.9), (2, 0.3), (2, 0.5), (2, 0.8)])
def test_reweighting_brings_the_spectrum_nearer_to_the_sampled_materns(d, nu, monkeypatch):
    matern = MaternParts.of(Matern(6.0, nu=nu), Axes.euclidean(d))
    lattice = Lattice(np.zeros(d), np.ones(d), (192,) * d, (0,) * d)
    lags = np.stack(np.meshgrid(*[np.fft.fftfreq(192, 1 / 192)] * d), axis=-1)
    sampled = np.fft.fftn(matern.correlation(lags)).real

    def error():
        scheme = Scheme(lattice, "rational", 2, True, matern.top(lattice.spacing))
        field, fine = scheme.discretise(matern)
        return np.mean(np.log((field.spectrum + fine[0]) / sampled) ** 2)

    fitted = error()
    monkeypatch.setattr(_matern, "alias_factors", lambda *arguments: np.ones(4))
    assert fitted < 0.7 * error()
