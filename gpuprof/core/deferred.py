"""xarray and pandas, imported when first used. That takes as long as all other imports, and Level 1b needs neither.

A module that takes them from here must postpone its annotations, or those would be the first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["pd", "xr"]


class _Deferred:
    """Unlike `importlib.util.LazyLoader`, this may be first used in several threads at once."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
else:
    pd, xr = _Deferred("pandas"), _Deferred("xarray")
