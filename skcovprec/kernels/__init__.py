"""Kernels that work in skcovprec's estimators and in scikit-learn's."""

from skcovprec.kernels._gneiting import Gneiting
from skcovprec.kernels._power_law import PowerLaw
from skcovprec.kernels._quasi_matern import QuasiMatern
from skcovprec.kernels._radial import Cauchy, Matern, PoweredExponential, Spherical, Wendland
from skcovprec.kernels._rational import RationalSpectrum
from skcovprec.kernels._separable import Separable
from skcovprec.kernels._two_scale import TwoScaleMatern

__all__ = [
    "Cauchy",
    "Gneiting",
    "Matern",
    "PowerLaw",
    "PoweredExponential",
    "QuasiMatern",
    "RationalSpectrum",
    "Separable",
    "Spherical",
    "TwoScaleMatern",
    "Wendland",
]
