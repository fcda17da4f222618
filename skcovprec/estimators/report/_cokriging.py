"""The warnings and the `summary()` of a model of several variables."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec._runtime._sizes import DENSE_LIMIT, FEW_SITES
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.report._cautions import on_bounds, unconverged
from skcovprec.estimators.report._last_check import clearly_worse
from skcovprec.estimators.report._overview import (
    labelled,
    variogram_lines,
    warped_scale,
)
from skcovprec.estimators.report._summary import (
    Report,
    aligned_table,
    convergence,
    estimates_table,
    listed,
    trend_table,
)
from skcovprec.inference.calibration._local_scale import LocalScale
from skcovprec.inference.cokriging._estimation import CoregionalFit
from skcovprec.inference.cokriging._parameters import CORRELATION_STD
from skcovprec.inference.cokriging._search import VALUES_PER_PARAMETER
from skcovprec.inference.cokriging._variables import Variables
from skcovprec.inference.data._priors import Prior
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.inference.prediction._conditioned import Conditioned
from skcovprec.inference.prediction._exact_model import exact_posterior
from skcovprec.inference.prediction._moving_neighbourhood import MovingNeighbourhood
from skcovprec.inference.prediction._predictive import KnownNormal, with_std
from skcovprec.inference.prediction._scores import held_out_scores
from skcovprec.inference.prediction._subset_kriging import CLOSE
from skcovprec.inference.selection._probable import Probable
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.solvers._dense import DenseSolver

_NEGLIGIBLE = 1e-4  # A structure with under this share of a variable's sill shows no correlation.


def convergence_warnings(fit: CoregionalFit, users_bounds: bool) -> list[Warning]:
    if fit.top is None:
        return []
    optimum, space = fit.top.optimum, fit.top.space
    held = on_bounds(optimum, space.entries[: space.n_own * users_bounds], "use fewer structures")
    remedy = "fewer structures or variables, or fix the kernels' smoothness"
    return [*held, *map(ConvergenceWarning, unconverged(optimum, fit.kernels, remedy))]


def validated_samples(variables: Variables, most: int) -> Ints:
    """About `most`, spread over the sites of each variable."""
    if len(variables.samples) <= most:
        return np.arange(len(variables.samples))
    chosen = np.empty(0, np.int64)
    for has in sorted(variables.samples.measured.T, key=np.sum):
        if has[chosen].sum() < most / 2:
            chosen = np.union1d(chosen, np.flatnonzero(has)[:: -(-has.sum() // most)])
    return chosen


def worse_than_alone(fit: CoregionalFit, alone: Sequence[Probable]) -> list[str]:
    """The last check: the variables whose values, left out, their own kernel predicts better."""
    posterior, variables, flaws = fit.posterior, fit.posterior.variables, []
    chosen = validated_samples(variables, FEW_SITES)
    try:
        mean, variance = posterior.samples_left_out(chosen, whole=True, effort=CLOSE)
    except ValueError:
        return []
    for j, (member, own) in enumerate(zip(variables.members, alone, strict=True)):
        samples, data, unit = (
            variables.samples.labels[0][variables.positions[j]],
            member.data,
            variables.units[j],
        )
        rows = np.flatnonzero(
            np.isin(samples, chosen) & (data.noise <= 100 * data.residual_variance)
        )
        if len(alone) < 2 or np.isinf(own.evidence) or len(rows) < VALUES_PER_PARAMETER:
            continue
        at, kernel = (
            np.searchsorted(chosen, samples[rows]),
            own.sill * own.correlation + WhiteKernel(own.nugget),
        )
        covariance = stationary_covariance(kernel, data.sites.axes).fixed()
        if len(data.sites) <= DENSE_LIMIT:
            single = [x[rows] for x in exact_posterior(data, kernel, DenseSolver()).leave_one_out()]
        else:
            single = list(MovingNeighbourhood(data, covariance, 60).each_without_itself(rows))
        both = (unit * mean[at, j, None], unit**2 * variance[at, j]), single
        together, apart = (
            held_out_scores(data, rows, KnownNormal(*with_std(*x)), None)[1, :, 0] for x in both
        )
        flaws += [
            f"for {member.name} {x}" for x in clearly_worse(together, apart, "kriging it alone")
        ]
    return flaws


def _pairs_with(variables: Variables, least: int, most: int) -> list[str]:
    """The pairs of variables that from `least` to `most` samples have in common."""
    counts, names = variables.shared_counts, [member.name for member in variables.members]
    found = np.argwhere(np.triu((counts >= least) & (counts <= most), 1))
    return [f"{names[i]} and {names[j]}" for i, j in found]


def interval_warnings(fit: CoregionalFit) -> list[str]:
    """Why the error bars of an estimated model may be too narrow."""
    if fit.top is None:
        return []
    variables, count = fit.posterior.variables, len(fit.top.optimum.theta)
    n, sizes = len(variables.data.values), variables.shared_counts.diagonal()
    narrow = "The error bars take the model as known, so they are too narrow."
    if n < VALUES_PER_PARAMETER * count:
        return [
            f"Only {n} values estimate {count} parameter(s) of the covariance. {narrow} Give more "
            "rows, or fewer variables or structures."
        ]
    if sizes.min() < VALUES_PER_PARAMETER:
        name = variables.members[sizes.argmin()].name
        return [f"Only {sizes.min()} values estimate the covariances of {name}. {narrow}"]
    return [
        f"Fewer than {VALUES_PER_PARAMETER} samples have both {pair}, so the correlation of their "
        "nuggets is poorly known. Where one completes a sample of the other, std is too narrow."
        for pair in _pairs_with(variables, 1, VALUES_PER_PARAMETER - 1)
    ]


def _matrix_lines(title: str, names: list[str], matrix: Floats, totals: Floats) -> list[str]:
    """Each variable's variance, and its correlations with those before it."""
    variances, rows = matrix.diagonal(), [["", "variance", "share", *names[:-1]]]
    shown = variances > _NEGLIGIBLE * totals
    for i, name in enumerate(names):
        cells = [
            f"{matrix[i, j] / np.sqrt(variances[i] * variances[j]):.2f}"
            if j < i and shown[i] and shown[j]
            else ""
            for j in range(len(names) - 1)
        ]
        rows.append([name, f"{variances[i]:.4g}", f"{variances[i] / totals[i]:.1%}", *cells])
    return ["", title, *aligned_table(rows)]


def _estimate_lines(fit: CoregionalFit) -> list[str]:
    if fit.top is None or not fit.top.space.n_own:
        return []
    own = slice(fit.top.space.n_own)
    cov = invert_information(fit.top.optimum.last.information)[own, own]
    theta = np.concatenate([kernel.theta for kernel in fit.kernels])
    probes = None if fit.probe_cov is None else fit.probe_cov[own, own]
    return ["", *estimates_table(fit.top.space.entries[own], theta, cov, probes)]


def _trend_lines(names: list[str], fields: Sequence[Conditioned]) -> list[str]:
    labels, coefs, variances = [], [], []
    for name, field in zip(names, fields, strict=True):
        to_user = field.data.trend.to_user_units()
        labels += [f"{term} ({name})" for term in field.data.trend.names]
        coefs.append(to_user @ (field.data.offset + field.trend.coef))
        variances.append((to_user @ field.trend.coef_cov @ to_user.T).diagonal())
    return (
        ["", *trend_table(labels, np.vstack(coefs), np.diag(np.hstack(variances)))]
        if labels
        else []
    )


def _notes(fit: CoregionalFit, scales: Sequence[LocalScale | None], local: bool) -> list[str]:
    variables, notes = fit.posterior.variables, []
    if fit.n_probes:
        notes.append(
            f"The exact score equations were solved with {fit.n_probes} random probes. The "
            "parameters' intervals are from the information of Vecchia's likelihood."
        )
    notes += fit.posterior.factorization.approximations()
    if fit.top and (apart := _pairs_with(variables, 0, 0)):
        notes.append(
            f"No sample has both {', or both '.join(apart)}. Their nuggets are taken to be "
            "independent, given those of any other variables."
        )
    for member in variables.members:
        if count := len(member.wild):
            notes.append(
                f"{member.name}: {count:,} lone wild value(s) have a large error and no score."
            )
        if count := member.data.merged.shape[1]:
            notes.append(f"{member.name}: {count:,} value(s) are copies of others, and count once.")
    if any(member.warp for member in variables.members):
        notes.append(
            "The matrices, the means' coefficients and the likelihood are those of the warped "
            "values. Predictions and the validation are in the units of the data."
        )
    for member, scale in zip(variables.members if local else (), scales, strict=False):
        unchanged = (
            f"{option('error_bars', 'local')}: the data give no reason to change the model's "
            "error bars."
        )
        notes.append(f"{member.name}: {scale.describe() if scale else unchanged}")
    return notes


def cokriging_report(
    fit: CoregionalFit,
    fields: Sequence[Conditioned],
    scales: Sequence[LocalScale | None],
    validations: Sequence[str],
    local: bool,
) -> Report:
    """`fields`, `scales` and any `validations` have an entry for each variable."""
    variables = fit.posterior.variables
    names, lines = [member.name for member in variables.members], []
    for j, (member, field) in enumerate(zip(variables.members, fields, strict=True)):
        covariance, count = field.matrix.covariance.stationary, len(member.data.values)
        lines += [f"{member.name}, {count:,} values"]
        lines += variogram_lines(covariance, variables.sites, warped_scale(member.warp))
        lines += [labelled("validation", validations[j]), ""] if validations else [""]
    value, error = fit.log_likelihood()
    lines += [
        f"Cokriging: {len(names)} variable(s) in {len(variables.samples):,} samples, "
        f"solver {fit.solver.name}",
        f"log-likelihood: {value:.4f}" + (f" ± {error:.2g}" if error > 0 else ""),
        convergence(fit.top.optimum) if fit.top else "the model was not estimated",
    ]
    titles = [f"kernel_[{k}]: {kernel}" for k, kernel in enumerate(fit.kernels)]
    total = fit.sills.sum(axis=0)
    for title, matrix in zip([*titles, "nugget", "all together"], [*fit.sills, total], strict=True):
        lines += _matrix_lines(f"{title}, with correlations", names, matrix, total.diagonal())
    lines += _estimate_lines(fit) + _trend_lines(names, fields)
    lines += listed("Cautions:", interval_warnings(fit))
    if fit.top and (priors := fit.top.space.priors):
        beliefs = Prior(tuple(x for prior in priors if prior for x in prior.beliefs))
        lines += listed(
            "Priors:", [beliefs.describe(f"correlations within {2 * CORRELATION_STD:g} of zero")]
        )
    lines += listed("Approximations:", _notes(fit, scales, local) or ["None."])
    return Report("\n".join(lines))
