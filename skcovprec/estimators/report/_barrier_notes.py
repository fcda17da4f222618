"""What barriers do to a fit, in words."""

from skcovprec._runtime._terms import row_name
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.inference.markov._barriers import FEWEST_FOR_A_MEAN


def estimate_note(climbed: bool) -> str:
    """`climbed` says whether the field's own likelihood had the last word."""
    what = "nu and the intervals" if climbed else "Estimates and intervals"
    return f"{what} are from Vecchia's likelihood, given the neighbours that no barrier hides."


def barrier_notes(n_means: int, has_limits: bool) -> tuple[str, ...]:
    notes = [
        "The field's variance is evened out along the barriers. An enclosed area "
        "without sites gets the overall mean and the whole sill."
    ]
    if n_means > 1:
        notes.append(
            f"{n_means} domains have at least {FEWEST_FOR_A_MEAN} sites and a mean of their own. "
            "All share one sill."
        )
    if has_limits:
        notes.append("The working values of limits come from neighbours on any side of a barrier.")
    return tuple(notes)


def closed_channels(rows: Ints, spacing: Floats) -> list[Warning]:
    """`rows` are those of the sites that are cut off."""
    if not len(rows):
        return []
    message = (
        f"Cells of {spacing.max():.3g} close a channel between the barriers, and so part "
        f"{len(rows):,} site(s) from the rest of their domain. The first is on "
        f"{row_name(int(rows.min()))}. A smaller spacing keeps it open."
    )
    return [UserWarning(message)]


def barrier_gain(with_barriers: float, without: float) -> str:
    """From the CRPS of sites that were left out in turn."""
    verdict = "help" if with_barriers < without else "do not help"
    return (
        f"The barriers {verdict}: the CRPS of sites left out in turn is {with_barriers:.4g} with "
        f"them, and {without:.4g} for the winner of the race, which ignores them. Neither "
        "has local error bars."
    )
