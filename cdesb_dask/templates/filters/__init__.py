"""A transmission curve for each band: a nominal one, an instrument's, or one from a file."""

from cdesb_dask.templates.filters.choice import choose_filters
from cdesb_dask.templates.filters.curves import Filter

__all__ = ["Filter", "choose_filters"]
