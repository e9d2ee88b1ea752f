"""Each shard's bins and sums, kept in scratch files so that its densities are read at most once.

A run makes them while it predicts. The verb `nz` makes them from the stored result.
"""

import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from cdesb_dask.jobs.nz.plan import Gathered, Stacker, joined
from cdesb_dask.stores.disk import whole_file
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.tomography.bins import BinSums


@dataclass(frozen=True)
class Gatherer:
    """Makes, keeps and reads back the bins and sums of the shards of one result.

    scratch: the folder of the kept files.
    job: a fingerprint of the result and of the settings, so that another's files are never used.
    """

    stacker: Stacker
    scratch: Path
    job: str

    def keep(self, shard: slice, pieces: Iterable[Gathered]) -> Gathered:
        """Join the consecutive pieces of a shard, and keep the outcome in a scratch file."""
        index, sums = joined(pieces)
        with whole_file(self._file(shard)) as partial, partial.open("wb") as file:
            np.savez(file, index=index, **vars(sums))
        return index, sums

    def of_shard(self, result: Result, shard: slice) -> Gathered:
        """Return what was kept of a shard, or else read the shard and keep that."""
        # A damaged file fails its checksum, and is made again.
        with (
            suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile),
            np.load(self._file(shard)) as kept,
        ):
            return kept["index"], BinSums(*(kept[field.name] for field in fields(BinSums)))
        pieces = result.pieces(shard, self.stacker.variables)
        return self.keep(shard, map(self.stacker.of_piece, pieces))

    def _file(self, shard: slice) -> Path:
        return self.scratch / f"{self.job}.{shard.start}-{shard.stop}.sums.npz"
