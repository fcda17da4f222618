"""What the command prints."""

import os
import sys


def say(text: str) -> None:
    """Print, and carry on with the work if the reader has gone, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def report(kind: str, message: object) -> None:
    """One line on standard error, without any control characters that came from a file."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(message).split()))
    print(f"skcovprec: {kind}: {line}", file=sys.stderr)
