"""Importing the packages that only an extra installs."""

from importlib import import_module
from typing import Any

_EXTRAS = {"matplotlib": "plot", "dask": "dask", "distributed": "dask"}


def optional(module: str) -> Any:
    """The module, or an ImportError that names the extra to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        extra = _EXTRAS.get(package, "io")
        raise ImportError(
            f"This needs {package}, which could not be imported ({error}). It comes with the "
            f'extra skcovprec[{extra}]: in a clone, run pip install ".[{extra}]"'
        ) from error
