"""Pictures, as scikit-learn's `Display` classes. They need the extra `[plot]`."""

from skcovprec.plot._calibration import CalibrationDisplay
from skcovprec.plot._chains import ChainDisplay
from skcovprec.plot._covariates import CovariateDisplay
from skcovprec.plot._cross_variogram import CrossVariogramDisplay
from skcovprec.plot._ellipses import EllipseDisplay
from skcovprec.plot._grade_tonnage import GradeTonnageDisplay
from skcovprec.plot._maps import MapDisplay
from skcovprec.plot._spectrum import SpectrumDisplay
from skcovprec.plot._variogram import VariogramDisplay

__all__ = [
    "CalibrationDisplay",
    "ChainDisplay",
    "CovariateDisplay",
    "CrossVariogramDisplay",
    "EllipseDisplay",
    "GradeTonnageDisplay",
    "MapDisplay",
    "SpectrumDisplay",
    "VariogramDisplay",
]
