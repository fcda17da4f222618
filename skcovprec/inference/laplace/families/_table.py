"""The families by name."""

from skcovprec.inference.laplace.families._binomial import Binomial
from skcovprec.inference.laplace.families._contract import Family
from skcovprec.inference.laplace.families._gamma import Gamma
from skcovprec.inference.laplace.families._gaussian import Gaussian
from skcovprec.inference.laplace.families._negative_binomial import NegativeBinomial
from skcovprec.inference.laplace.families._poisson import Poisson
from skcovprec.inference.laplace.families._student_t import StudentT
from skcovprec.inference.laplace.families._tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(Gaussian(), Poisson(), NegativeBinomial(), Binomial()),
        *(Gamma(), Tweedie(), StudentT()),
    )
}
