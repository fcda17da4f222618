"""What a Markov field approximates, in words."""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import FEW_SITES
from skcovprec._runtime._typing import Floats
from skcovprec.kernels._parameters import parameters
from skcovprec.operators.markov._covariance import MarkovCovariance

_HARMLESS_SHIFT = 0.5  # A 95% interval that is moved by this many standard errors still covers 92%.
_OWN_LIKELIHOOD = f"the Matérn's own likelihood (Vecchia's beyond {FEW_SITES} sites)"

HELD_NU = (
    f"nu and its interval are from {_OWN_LIKELIHOOD}, since a lattice field's would be biased."
)
CLIMBED = "Estimates and intervals are those of the Markov model."
KEPT = f"Estimates and intervals are from {_OWN_LIKELIHOOD}."


def field_notes(covariance: MarkovCovariance, error: float | None) -> tuple[str, ...]:
    """`error` is that of the covariance, over the variance, or None on a cut lattice."""
    scheme, lattice = covariance.placement.scheme, covariance.placement.scheme.lattice
    if scheme.approximation == "taylor":
        model = f"the Taylor field of order {scheme.order}"
    else:
        model = f"a sum of {len(covariance.field.degrees)} Markov field(s) ({scheme.approximation})"
    kind = "cut" if error is None else "periodic"
    return (
        f"The Matérn is replaced by {model}, on a {kind} lattice of "
        f"{' x '.join(map(str, lattice.shape))} nodes with spacing "
        f"{' x '.join(f'{step:.4g}' for step in lattice.spacing)}, of which "
        f"{' x '.join(map(str, lattice.margin))} on each side are padding.",
        *([] if error is None else [f"Its covariance error is {error:.2%} of the variance."]),
        "Points between nodes are interpolated. What is too fine for the lattice is white "
        f"noise, of up to {covariance.fine.sum() / covariance.matern.variance:.2g} of the "
        "variance.",
    )


def shifted_estimate(kernel: Kernel, own: Kernel, own_cov: Floats) -> list[str]:
    """Whether the field's `kernel` is too far from the Matérn's `own` estimate to report as it."""
    errors = np.sqrt(own_cov.diagonal())
    shifts = np.where(errors < 1, np.abs(kernel.theta - own.theta) / errors, 0.0)
    message = (
        f"The Markov field's {parameters(own)[shifts.argmax()].name} is {shifts.max():.1f} "
        "standard errors from the Matérn's own estimate, so its intervals are not those of a "
        "Matérn. To report a Matérn's parameters, take the second table."
    )
    return [message] if shifts.max() > _HARMLESS_SHIFT else []
