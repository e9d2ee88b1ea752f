"""HATS catalogues, as LSDB reads them: a Parquet file for each HEALPix pixel, and their metadata.

The export makes three passes, so that only one block or one partition is ever in memory. It counts
the galaxies on the sky to choose the pixels, appends each row to a scratch file for its pixel, and
then sorts each of those files into a partition. This module needs the extra `hats`.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from hats.catalog import CatalogType, PartitionInfo, TableProperties
from hats.io import file_io, paths, write_parquet_metadata
from hats.io.skymap import write_skymap
from hats.pixel_math import HealpixPixel, empty_histogram, generate_alignment
from hats.pixel_math.healpix_shim import npix2order
from hats.pixel_math.spatial_index import (
    SPATIAL_INDEX_COLUMN,
    SPATIAL_INDEX_ORDER,
    compute_spatial_index,
    healpix_to_spatial_index,
    spatial_index_to_healpix,
)

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.executor import row_blocks, watcher
from cdesb_dask.stores.export.checks import BUILDER, positions
from cdesb_dask.stores.export.contents import Contents, read
from cdesb_dask.stores.export.parquet import arrow_schema, as_arrays, open_writer
from cdesb_dask.stores.shards import array_names
from cdesb_dask.version import __version__

_HIGHEST_ORDER = 10  # pixels of 3.4 arcminutes
_MAP_ORDER = 8  # LSDB's own, for the map of counts
_BLOCK_ROWS = 1 << 17


@dataclass(frozen=True)
class Sky:
    """How a result's galaxies are shared among partitions.

    pixels: the HEALPix pixel of each partition, in the order of the spatial index.
    counts: a HEALPix map of the number of galaxies.
    """

    pixels: list[HealpixPixel]
    counts: np.ndarray

    @staticmethod
    def survey(contents: Contents, positions: list[str], max_rows: int) -> "Sky":
        """Read the positions, and choose the largest pixels that hold at most `max_rows`."""
        maps = [_count(contents, positions)]
        if maps[0].max() > max_rows:
            raise InputError(
                f"{maps[0].max():,} galaxies lie within a few arcminutes, and a partition holds "
                f"{max_rows:,}. Check that {' and '.join(positions)} are positions in degrees, or "
                "export less of each galaxy with --content."
            )
        for _ in range(_HIGHEST_ORDER):  # each pixel holds four of the next order
            maps.insert(0, maps[0].reshape(-1, 4).sum(axis=1))
        # The alignment loops over every pixel of its map, so it gets the coarsest that will do.
        order = next(order for order, counts in enumerate(maps) if counts.max() <= max_rows)
        alignment = generate_alignment(maps[order], highest_order=order, threshold=max_rows)
        # It gives each pixel of the map the (order, pixel, count) of its partition.
        occupied = alignment[maps[order] > 0]
        partitions = dict.fromkeys((int(entry[0]), int(entry[1])) for entry in occupied)
        pixels = [HealpixPixel(*partition) for partition in partitions]
        return Sky(pixels, counts=maps[max(order, _MAP_ORDER)])


def _count(contents: Contents, positions: list[str]) -> np.ndarray:
    counts = empty_histogram(_HIGHEST_ORDER)
    for rows in row_blocks(contents.n_rows, _BLOCK_ROWS):
        ra, dec = (read(contents.dataset.variables[name][rows]) for name in positions)
        is_valid = (np.abs(ra) <= 360) & (np.abs(dec) <= 90)
        if not is_valid.all():
            row = int(is_valid.argmin())
            raise InputError(
                f"Row {rows.start + row + 1:,} has {positions[0]} = {ra[row]:g} and "
                f"{positions[1]} = {dec[row]:g}, which is no position in degrees, and HATS has no "
                "place for such a row. Predict for a catalogue without them, or export to Parquet."
            )
        index = compute_spatial_index(ra, dec)
        np.add.at(counts, spatial_index_to_healpix(index, _HIGHEST_ORDER), 1)
    return counts


# ---- Writing the catalogue ----

_PARTITION_BYTES = 1 << 28
_MAX_PARTITION_ROWS = 1_000_000  # the usual limit of HATS catalogues
_ROW_GROUP_ROWS = 1 << 15
_RESERVED = SPATIAL_INDEX_COLUMN, paths.PARTITION_ORDER, paths.PARTITION_DIR, paths.PARTITION_PIXEL
log = logging.getLogger("cdesb")


def write_hats(contents: Contents, out: Path) -> None:
    ra, dec = positions(contents.columns)
    log.info("Positions: %s, %s", ra, dec)
    row_bytes = sum(dtype.itemsize for dtype in contents.columns.values())
    row_bytes += 4 * len(contents.axis) if contents.matrix else 0
    max_rows = min(_PARTITION_BYTES // row_bytes, _MAX_PARTITION_ROWS)
    sky = Sky.survey(contents, [ra, dec], max_rows)
    _write_partitions(contents, ra, dec, sky, out)

    n_rows = write_parquet_metadata(out, create_per_partition_stats=True)
    partitions = PartitionInfo.from_healpix(sky.pixels)
    partitions.write_to_file(paths.get_partition_info_pointer(out))
    write_skymap(sky.counts, out)
    file_io.write_fits_image(sky.counts, paths.get_point_map_file_pointer(out))
    # The Parquet files have the axis in their schema's metadata, but LSDB does not show that.
    axis = {}
    if contents.matrix:
        axis[f"cdesb_{contents.axis_name}"] = json.dumps(contents.axis.tolist())
    TableProperties.model_validate(
        {
            "catalog_name": out.name,
            "catalog_type": CatalogType.OBJECT,
            "total_rows": n_rows,
            "ra_column": ra,
            "dec_column": dec,
            "healpix_column": SPATIAL_INDEX_COLUMN,
            "healpix_order": SPATIAL_INDEX_ORDER,
            "skymap_order": npix2order(len(sky.counts)),
            "hats_max_rows": max_rows,
            "hats_order": partitions.get_highest_order(),
            "moc_sky_fraction": round(partitions.calculate_fractional_coverage(), 5),
            **axis,
            **TableProperties.new_provenance_dict(out, builder=f"{BUILDER} v{__version__}"),
        }
    ).to_properties_file(out)


def _write_partitions(contents: Contents, ra: str, dec: str, sky: Sky, out: Path) -> None:
    plain = arrow_schema(contents)
    # A column that was kept from a HATS catalogue describes that one's layout, not ours.
    clashing = [name for name in plain.names if name in _RESERVED]
    names = array_names(clashing, [*_RESERVED, *plain.names])
    fields = [field.with_name(names.get(field.name, field.name)) for field in plain]
    schema = pa.schema([pa.field(SPATIAL_INDEX_COLUMN, pa.int64()), *fields], plain.metadata)

    def batches() -> Iterator[pa.RecordBatch]:
        for _, block in contents.blocks():
            index = compute_spatial_index(block[ra], block[dec])
            yield pa.record_batch([pa.array(index), *as_arrays(block, plain)], schema=schema)

    scratch = out / ".unsorted"
    scatter(batches(), sky.pixels, scratch)
    with watcher.get()("Sorting partitions", len(sky.pixels)) as advance:
        for pixel in sky.pixels:
            file = paths.new_pixel_catalog_file(out, pixel)
            with open_writer(Path(file.path), schema) as writer:
                writer.write_table(gather(scratch, pixel, schema), _ROW_GROUP_ROWS)
            advance(1)
    scratch.rmdir()


# ---- Sorting the rows into partitions ----


def scatter(
    batches: Iterable[pa.RecordBatch], pixels: Sequence[HealpixPixel], scratch: Path
) -> None:
    """Append each row to a file for its pixel. `pixels` are in the order of the spatial index."""
    starts = np.array([healpix_to_spatial_index(pixel.order, pixel.pixel) for pixel in pixels])
    scratch.mkdir()
    for batch in batches:
        partition = (
            np.searchsorted(starts, batch[SPATIAL_INDEX_COLUMN].to_numpy(), side="right") - 1
        )
        order = np.argsort(partition, kind="stable")
        numbers, firsts = np.unique(partition[order], return_index=True)
        for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=True):
            with _file(scratch, pixels[number]).open("ab") as stream:  # too many to keep open
                stream.write(batch.take(rows).serialize())


def gather(scratch: Path, pixel: HealpixPixel, schema: pa.Schema) -> pa.Table:
    """Return a pixel's rows, sorted by their spatial index, and remove its file."""
    with pa.OSFile(str(_file(scratch, pixel))) as stream:
        messages = pa.ipc.MessageReader.open_stream(stream)
        batches = (pa.ipc.read_record_batch(message, schema) for message in messages)
        table = pa.Table.from_batches(batches, schema).combine_chunks()
    _file(scratch, pixel).unlink()
    return table.sort_by(SPATIAL_INDEX_COLUMN)


def _file(scratch: Path, pixel: HealpixPixel) -> Path:
    return scratch / f"{pixel.order}-{pixel.pixel}"
