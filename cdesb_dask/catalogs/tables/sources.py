"""From the paths, globs and folders that a user gives, to files in a stable order."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cdesb_dask.catalogs.tables.files import real_paths
from cdesb_dask.catalogs.tables.part import listed
from cdesb_dask.catalogs.tables.partitioned import hats_catalogue, partition_folders
from cdesb_dask.errors import InputError

_NOT_A_TABLE = re.compile(
    r"^(_|readme|licen[cs]e|(md5|sha\d*)sums?)"
    r"|\.(md|rst|pdf|png|jpe?g|html|json|ya?ml|toml|log|py|ipynb|sh|sql|crc|(md5|sha\d*)(sum)?)$",
    re.IGNORECASE,
)
# Such as Spark's _temporary, but not a partition by a column whose name starts so.
_IGNORED_FOLDER = re.compile(r"_[^=]*")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


@dataclass
class Listing:
    """What the sources hold, as absolute paths.

    files: the files and Zarr stores to read, in order.
    hats: the HATS catalogues that some of them belong to.
    root: the deepest folder that the sources name, and that holds all the files.
    """

    files: list[Path] = field(default_factory=list)
    skipped: list[Path] = field(default_factory=list)
    hats: list[Path] = field(default_factory=list)
    root: Path = field(default_factory=Path)

    @property
    def notes(self) -> list[str]:
        names = listed((path.name for path in dict.fromkeys(self.skipped)), 5)
        return [f"Skipped, as not tables: {names}."] if self.skipped else []


def find_files(sources: Sequence[str | os.PathLike[str]]) -> Listing:
    """List the catalogue files among paths, glob patterns and folders."""
    listing, roots = Listing(), []
    for source in sources:
        path = Path(source).expanduser().absolute()
        before = len(listing.files)
        if path.is_file():
            roots.append(path.parent)
            listing.files.append(path)
        elif path.is_dir():
            roots.append(path)
            _walk([path], path, listing)
        else:
            matches = _matches(source, path)
            root = next(
                folder
                for folder in path.parents
                if all(folder in match.parents for match in matches)
            )
            roots.append(root)
            _walk(matches, root, listing)
        if len(listing.files) == before:
            raise InputError(f"{source} holds no catalogue files. Check the path.")
    _refuse_repeats(listing.files)
    listing.root = Path(os.path.commonpath(roots))
    return listing


def _matches(source: str | os.PathLike[str], path: Path) -> list[Path]:
    if "://" in str(source):
        raise InputError(f"{source} is an address. Download the file and give its path.")
    if path.exists():
        raise InputError(f"{source} is not a regular file. Save the table and give its path.")
    pattern = os.path.expanduser(source)  # noqa: PTH111
    matches = [Path(match).absolute() for match in glob.glob(pattern, recursive=True)]  # noqa: PTH207
    if not matches:
        problem = "matches no file" if re.search(r"[*?[]", pattern) else "does not exist"
        raise InputError(f"{source} {problem}. Check the path.")
    return matches


def _walk(paths: Sequence[Path], root: Path, listing: Listing) -> None:
    """Add what `paths` hold to `listing`. Only folders below `root` can be ignored."""
    for path in sorted(paths, key=_natural_order):
        steps, is_folder = path.parts[len(root.parts) :], path.is_dir()
        folders = steps if is_folder else steps[:-1]
        if ignored := next(filter(_IGNORED_FOLDER.fullmatch, folders), None):
            listing.skipped.append(Path(ignored))
        elif not is_folder and _NOT_A_TABLE.search(path.name):
            listing.skipped.append(path)
        elif not is_folder or is_zarr(path):
            listing.files.append(path)
        elif catalogue := hats_catalogue(path):
            listing.hats.append(catalogue)
            _walk(partition_folders(catalogue), catalogue, listing)
        else:
            _walk([item for item in path.iterdir() if not item.name.startswith(".")], root, listing)


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """Sort part2 before part10."""
    words = re.split(r"([0-9]+)", str(path))
    return [int(word) if place % 2 else word for place, word in enumerate(words)], str(path)


def _refuse_repeats(files: Sequence[Path]) -> None:
    """Refuse a.fits beside a.fits.gz or a.parquet, which would count each galaxy twice."""
    formats = r"(\.(fits?|hdf5?|h5|parquet|parq|pq|csv|tsv|ecsv|zarr|vot|tbl))?(\.(gz|bz2|xz))?$"
    seen: dict[tuple[str, str], Path] = {}
    for path, real in zip(files, real_paths(files), strict=True):
        folder, name = os.path.split(real)
        stem = folder, re.sub(formats, "", name, flags=re.IGNORECASE)
        if stem in seen:
            raise InputError(
                f"{seen[stem]} and {path} look like the same table twice. Give only one of them, "
                "or rename one if they hold different galaxies."
            )
        seen[stem] = path
