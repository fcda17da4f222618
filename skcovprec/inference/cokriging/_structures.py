"""The correlation kernels of a model: the user's, or the default ones."""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from skcovprec._runtime._typing import Floats
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._default_kernels import FREE_NU, scaled_correlation
from skcovprec.inference.selection._probable import Probable
from skcovprec.kernels._power_law import intrinsic_order
from skcovprec.kernels._radial import Matern


def _terms(kernel: sk.Kernel) -> Iterator[sk.Kernel]:
    """The terms of a sum, without constant factors and nuggets: the matrices stand for those."""
    if type(kernel) is sk.Sum:
        yield from (*_terms(kernel.k1), *_terms(kernel.k2))
    elif type(kernel) is sk.Product and type(kernel.k1) is sk.ConstantKernel:
        yield from _terms(kernel.k2)
    elif type(kernel) is sk.Product and type(kernel.k2) is sk.ConstantKernel:
        yield from _terms(kernel.k1)
    elif type(kernel) is not sk.WhiteKernel:
        yield kernel


def given_structures(kernel: sk.Kernel | Sequence[sk.Kernel]) -> list[sk.Kernel]:
    """Copies of the structures in a kernel or a list of them."""
    kernels = [kernel] if isinstance(kernel, sk.Kernel) else list(kernel)
    for each in kernels:
        if not isinstance(each, sk.Kernel):
            raise ValueError(f"kernel must be a kernel or a list of kernels, but holds {each!r}.")
        if intrinsic_order(each) >= 0:
            raise ValueError(
                "Cokriging needs kernels with a sill, and PowerLaw is intrinsic. Use a Matern."
            )
    structures = [clone(term) for each in kernels for term in _terms(each)]
    if not structures:
        raise ValueError("kernel needs at least one structure besides a nugget, such as Matern().")
    for each in structures:
        if any(isinstance(x, sk.WhiteKernel) for x in each.get_params().values()):
            raise ValueError(
                f"The structure {each} holds a WhiteKernel. Leave that out: Cokriging has its own "
                "nugget."
            )
    return structures


def default_structure(sites: Sites, alone: Sequence[Probable]) -> sk.Kernel:
    """A Matérn with ν free, and the most anisotropy that any variable has earned on its own."""
    if not alone:
        return scaled_correlation(sites, Matern, **FREE_NU)
    return max((own.correlation for own in alone), key=lambda kernel: kernel.n_dims)


def independent(alone: Sequence[Probable], units: Floats) -> tuple[list[sk.Kernel], Floats]:
    """The structures and the matrices under which each variable is kriged on its own."""
    sills, each = np.zeros((len(alone) + 1, len(alone), len(alone))), np.arange(len(alone))
    sills[each, each, each] = [own.sill for own in alone] / units**2
    sills[-1, each, each] = [own.nugget for own in alone] / units**2
    return [own.correlation for own in alone], sills


def marginal_kernel(structures: Sequence[sk.Kernel], variances: Floats) -> sk.Kernel:
    """That of one variable, whose last variance is its nugget."""
    kernel = sk.WhiteKernel(float(variances[-1]), "fixed")
    for variance, structure in zip(np.flip(variances[:-1]), reversed(structures), strict=True):
        kernel = sk.ConstantKernel(float(variance), "fixed") * structure + kernel
    return kernel
