"""The curves of a sample of galaxies, and the names under which cosmology codes look for them."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.stores.export.contents import Contents, read

if TYPE_CHECKING:
    from xarray import Dataset

# What each kind of sample measures, in SACC's words.
_QUANTITIES = {"source": "galaxy_shear", "lens": "galaxy_density"}
# With what SACC and CosmoSIS add to it, such a name still fits one card of a FITS header.
_TRACER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,19}")


@dataclass(frozen=True)
class Sample:
    """The N(z) of k bins on the (m,) grid `z`.

    best: (k, m). realizations: (r, k, m). count, total_weight: (k,).
    tracer: what precedes a bin's number in its name. quantity: what the galaxies measure.
    """

    z: np.ndarray
    best: np.ndarray
    realizations: np.ndarray
    count: np.ndarray
    total_weight: np.ndarray
    tracer: str
    quantity: str

    @staticmethod
    def of(nz: "Dataset", kind: str | None, tracer: str | None) -> "Sample":
        if tracer is not None and not (isinstance(tracer, str) and _TRACER.fullmatch(tracer)):
            raise InputError(
                f"--tracer is a letter and up to 19 more letters, digits or underscores, such as "
                f"src or lens_, to which each bin's number is added. It cannot be {tracer!r}."
            )
        if kind is None:
            kind = "lens" if tracer and tracer.lower().startswith("lens") else "source"
        if kind not in _QUANTITIES:
            raise InputError(f"--sample is one of {', '.join(_QUANTITIES)}, not {kind!r}.")
        variables = nz.transpose("realization", "bin", "z", ...).variables
        names = "z", "nz", "realizations", "count", "total_weight"
        z, best, realizations, count, weight = (read(variables[name]) for name in names)
        if not realizations.size:
            raise InputError("This selection of an N(z) has no bins, or no realisations.")
        return Sample(z, best, realizations, count, weight, tracer or f"{kind}_", _QUANTITIES[kind])

    @property
    def name(self) -> str:
        return self.tracer.rstrip("_")

    def combined(self) -> "Sample":
        """Return all the bins as one, to which each adds in proportion to its total weight."""
        filled = self.total_weight > 0  # the curves of the others are NaN
        shares = self.total_weight[filled] / self.total_weight.sum()
        return replace(
            self,
            best=(shares @ self.best[filled])[np.newaxis],
            realizations=(shares @ self.realizations[:, filled])[:, np.newaxis],
            count=self.count.sum(keepdims=True),
            total_weight=self.total_weight.sum(keepdims=True),
        )

    def check_filled(self) -> None:
        """Refuse an empty bin: readers divide by its area, and leaving it out would renumber."""
        if len(empty := np.flatnonzero(self.total_weight == 0)):
            raise InputError(
                f"Bin {empty[0]} is empty, so it has no N(z) to export. Run nz with other --z-bins "
                "or other weights, or in Python select the other bins with isel(bin=[...])."
            )


def check_all_rows(nz: "Dataset") -> None:
    """Refuse a selection of the galaxies, which its curves would not describe."""
    if "bin_index" not in nz:
        return
    counts: dict[int, int] = {}
    if "galaxy" in nz["bin_index"].dims:
        for _, block in Contents(nz[["bin_index"]], "summaries", 0).blocks():
            for number, count in zip(
                *np.unique(block["bin_index"], return_counts=True), strict=True
            ):
                counts[number] = counts.get(number, 0) + count
    # Bins may have been selected too, so a bin's place need not be its number.
    if not set(read(nz["count"].variable).tolist()) <= {0, *counts.values()}:
        raise InputError(
            "Some galaxies of this N(z) were selected, but its curves are still those of them all. "
            "Give the whole N(z), or select the rows of the result and call nz on those."
        )
