"""What an approximation costs in predictions, in words."""

from skcovprec.inference.prediction._loss import HARMFUL_LOSS, Loss


def loss_notes(loss: Loss) -> tuple[str, ...]:
    """Nothing, if there was nothing to compare."""
    parts = [f"{loss.at_sites:+.1%} at {loss.n_sites:,} sites left out"] if loss.n_sites else []
    parts += (
        [f"{loss.between:+.1%} at {loss.n_places:,} places without data"] if loss.n_places else []
    )
    note = f"Against the exact model, the CRPS of predictions is {', and '.join(parts)}."
    return (note,) if parts else ()


def suffering(loss: Loss, cause: str, remedy: str) -> list[str]:
    message = (
        f"Predictions suffer from {cause}: their CRPS is about {loss.worst:.0%} above the exact "
        f"model's. Use {remedy}."
    )
    return [message] if loss.worst > HARMFUL_LOSS else []


def given_up(approximation: str, loss: Loss) -> str:
    """The first half of a sentence on why an "auto" did without its approximation."""
    return f"With {approximation}, the CRPS of predictions would be {loss.worst:.1%} higher"
