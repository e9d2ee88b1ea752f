"""Photometric redshift densities under selection bias, on Dask.

The names here and in `cdesb_dask.diagnostics` are the public ones. Each is imported on first
use, so that the command line and the workers start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cdesb_dask.errors import InputError
from cdesb_dask.version import __version__

if TYPE_CHECKING:
    from cdesb_dask.api.datasets import assess, fit, ingest, open_result, predict, run, simulate
    from cdesb_dask.api.reporting import figures
    from cdesb_dask.api.stores import export, info
    from cdesb_dask.density import DensityEstimator

__all__ = [
    "DensityEstimator",
    "InputError",
    "__version__",
    "assess",
    "export",
    "figures",
    "fit",
    "info",
    "ingest",
    "open_result",
    "predict",
    "run",
    "simulate",
]

_HOMES = {
    "DensityEstimator": "density",
    "export": "api.stores",
    "figures": "api.reporting",
    "info": "api.stores",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'api.datasets')}"), name)


def __dir__() -> list[str]:
    return __all__
