"""What an export holds, whatever its format."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cdesb_dask.catalogs.tables.values import TEXT, as_dtype, plain_dtype
from cdesb_dask.density.gaussians import MIXTURE
from cdesb_dask.numerics import grid
from cdesb_dask.numerics.executor import row_blocks
from cdesb_dask.stores.export.statistics import Densities, Statistic

if TYPE_CHECKING:
    import xarray

Content = Literal["pdf", "quantiles", "mixture", "summaries"]
Block = dict[str, np.ndarray]

# The name of the (n, m) variable, and of the axis along which its rows run.
MATRIX_NAMES = {"pdf": ("pdf", "z"), "quantiles": ("z_quantiles", "quantile")}
_BLOCK_VALUES = 1 << 23


@dataclass(frozen=True)
class Contents:
    """A result's per-galaxy columns, and its densities, their quantiles or neither.

    statistics: further columns, which are computed from the densities.
    """

    dataset: "xarray.Dataset"
    content: Content
    n_quantiles: int
    progress: Callable[[int], None] | None = None
    statistics: Mapping[str, Statistic] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return self.dataset.sizes["galaxy"]

    @property
    def columns(self) -> dict[str, np.dtype]:
        """The dtypes of the (n,) variables, with the id first. Text has the object dtype."""
        variables = self.dataset.variables
        names = [str(name) for name in variables if variables[name].dims == ("galaxy",)]
        order = {
            name: place for place, name in enumerate(("id", *grid.SUMMARIES, "weight", "flag"))
        }
        names.sort(key=lambda name: (order.get(name, len(order)), name))
        stored = {name: plain_dtype(variables[name].dtype) or TEXT for name in names}
        return stored | dict.fromkeys(self.statistics, np.dtype(np.float32))

    @property
    def matrix(self) -> str | None:
        """The name of the (n, m) variable of densities or quantiles, if there is one."""
        return MATRIX_NAMES[self.content][0] if self.content in MATRIX_NAMES else None

    @property
    def axis_name(self) -> str:
        return MATRIX_NAMES[self.content][1]

    @property
    def axis(self) -> np.ndarray:
        """The (m,) redshift grid, or the levels of the quantiles."""
        if self.content == "pdf":
            return np.asarray(self.dataset["z"], np.float64)
        # Each quantile stands for an equal share of the probability, at the middle of that share.
        return (np.arange(self.n_quantiles) + 0.5) / self.n_quantiles

    def attributes(self, name: str) -> dict[str, Any]:
        if name in self.statistics:
            return {"long_name": self.statistics[name].long_name}
        is_stored = name in self.dataset.variables
        return dict(self.dataset.variables[name].attrs) if is_stored else {}

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """Yield the rows in order: the `columns`, and the (n, m) float32 `matrix` if any."""
        stored = {
            name: dtype for name, dtype in self.columns.items() if name not in self.statistics
        }
        for rows in self._row_blocks():
            block = {name: self._column(name, dtype, rows) for name, dtype in stored.items()}
            if self._reads_densities:
                block |= self._of_densities(rows, block.get("z_mode"))
            if self.content == "mixture":
                for name in MIXTURE:
                    gaussians = self.dataset.variables[name].transpose("galaxy", "component")
                    block[name] = read(gaussians[rows]).astype("f4")
                shares = block[MIXTURE[0]]
                shares /= shares.sum(axis=1, keepdims=True)  # they were rounded for storage
            yield rows, block
            if self.progress:
                self.progress(rows.stop - rows.start)

    def text(self, name: str) -> Iterator[np.ndarray]:
        """Yield the blocks of one text column."""
        return (self._column(name, TEXT, rows) for rows in self._row_blocks())

    def text_width(self, name: str) -> int:
        """Return the bytes that the longest value of a text column takes, from a pass over it."""
        return max(encoded(text).itemsize for text in self.text(name))

    @property
    def _reads_densities(self) -> bool:
        return bool(self.matrix or self.statistics)

    def _row_blocks(self) -> list[slice]:
        width = self.dataset.sizes["z"] + self.n_quantiles if self._reads_densities else 0
        # A power of two, so that blocks and the store's chunks are likely to end together.
        rows = 1 << (_BLOCK_VALUES // max(width, 64)).bit_length()
        return row_blocks(self.n_rows, rows)

    def _column(self, name: str, dtype: np.dtype, rows: slice) -> np.ndarray:
        return as_dtype(read(self.dataset.variables[name][rows]), dtype, name)

    def _of_densities(self, rows: slice, modes: np.ndarray | None) -> Block:
        """Return the `matrix` and the `statistics`. What is computed from no area is NaN."""
        stored = self.dataset.variables["pdf"].isel(galaxy=rows).transpose("galaxy", "z")
        pdf = np.ascontiguousarray(read(stored), np.float32)
        z = np.array(self.dataset["z"], np.float64)
        has_area = pdf.sum(axis=1) > 0
        block = {name: np.full(len(pdf), np.nan, np.float32) for name in self.statistics}
        if self.statistics:
            # A few rows at a time, since these work in double precision.
            places = np.flatnonzero(has_area)
            for some in (places[part] for part in row_blocks(len(places), grid.BLOCK_ROWS)):
                normalized = grid.normalize(pdf[some].astype(np.float64), z)
                mode = z[normalized.argmax(axis=1)] if modes is None else modes[some]
                densities = Densities(normalized, z, mode, rows.start + some)
                for name, statistic in self.statistics.items():
                    block[name][some] = statistic.of(densities)
        if self.content == "pdf":
            block["pdf"] = pdf
        elif self.matrix:
            block[self.matrix] = np.full((len(pdf), self.n_quantiles), np.nan, np.float32)
            block[self.matrix][has_area] = grid.quantiles(pdf[has_area], z, self.axis)
        return block


def read(variable: "xarray.Variable") -> np.ndarray:
    """Return a variable's values. A lazy one is read here, and not by way of a cluster."""
    return (variable.compute(scheduler="synchronous") if variable.chunks else variable).values


def encoded(text: np.ndarray) -> np.ndarray:
    """Return an object array of `str` as UTF-8 bytes of fixed width."""
    return np.array([item.encode() for item in text], dtype="S")


def as_json(value: Any) -> str:
    """Return an attribute as text, for a format that cannot nest."""
    return json.dumps(value, default=lambda item: np.asarray(item).tolist())
