"""The one way in which a Zarr store is opened: with known codecs only.

A store names the codecs that decode its chunks, and Zarr runs whichever are installed. One of them
is `pickle`, with which a store could run any code.
"""

import json
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from cdesb_dask.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# The codecs of Zarr and numcodecs that only turn bytes into numbers or text.
_KNOWN_CODECS = frozenset(
    {
        *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
        *("astype", "base64", "bitround", "categorize", "delta", "fixedscaleoffset"),
        *("packbits", "quantize", "shuffle", "transpose"),
        *("bytes", "endian", "sharding_indexed", "vlen-array", "vlen-bytes", "vlen-utf8"),
        *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    }
)
_CONSOLIDATED_FILE = ".zmetadata"  # of format 2; format 3 consolidates within zarr.json
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", _CONSOLIDATED_FILE)


class CheckedStore(LocalStore):
    """A read-only folder that raises `InputError` rather than hand Zarr an unknown codec.

    The check is made on the very bytes that Zarr is about to parse, so it holds for every array,
    by whatever route that is reached.
    """

    def __init__(self, root: Path | str, *, read_only: bool = True) -> None:
        super().__init__(root, read_only=read_only)

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer | None:
        return self._checked(key, await super().get(key, *arguments, **options))

    def get_sync(self, key: str, **options: Any) -> Buffer | None:
        return self._checked(key, super().get_sync(key, **options))

    def __dask_tokenize__(self) -> tuple[str, int]:
        """As for a path, Dask must not take a store that was written again for the earlier one."""
        return str(self.root), self.root.stat().st_mtime_ns

    def _checked(self, key: str, content: Buffer | None) -> Buffer | None:
        file_name = PurePosixPath(key).name
        if content is None or file_name not in _METADATA_FILES:
            return content
        document = json.loads(content.to_bytes())
        nodes = [document]
        if file_name == _CONSOLIDATED_FILE:
            files = _members(document, "metadata")
            nodes = [node for name, node in files.items() if not name.endswith(".zattrs")]
        for node in nodes:
            for codec in _codec_names(node):
                if codec.removeprefix("numcodecs.") not in _KNOWN_CODECS:
                    raise InputError(
                        f"{self.root / key} names the codec {codec!r}, which is not accepted, "
                        "since an unknown codec may run code from the store. If you trust the "
                        "store, write it again with a usual codec, such as zstd or blosc."
                    )
        return content


def open_dataset(path: str | Path, chunks: Any = None) -> "xr.Dataset":
    """Open a Zarr group lazily. `chunks` is as for `xarray.open_zarr`."""
    import xarray as xr

    folder = Path(path).absolute()
    dataset = xr.open_zarr(CheckedStore(folder), chunks=chunks)
    dataset.encoding["source"] = str(folder)  # xarray notes this only if it is given a path
    return dataset


def _codec_names(node: Any) -> Iterator[str]:
    """Name the codecs in the metadata of an array or group, or in a codec's configuration."""
    if not isinstance(node, dict):
        return
    for role in ("compressor", "filters", "codecs", "index_codecs"):
        codecs = node.get(role) or []
        for codec in codecs if isinstance(codecs, list) else [codecs]:
            if not isinstance(codec, dict):
                yield str(codec)
                continue
            configuration = _members(codec, "configuration")
            # Format 2 has an id, format 3 a name, and numcodecs within format 3 may have both.
            names = codec.get("id"), codec.get("name"), configuration.get("id")
            yield from (str(name) for name in names if name is not None)
            yield from _codec_names(configuration)  # a shard has codecs of its own
    for member in _members(node.get("consolidated_metadata"), "metadata").values():
        yield from _codec_names(member)


def _members(node: Any, key: str) -> dict[str, Any]:
    """Return the JSON object under `key`. Anything else there is left for Zarr to refuse."""
    members = node.get(key) if isinstance(node, dict) else None
    return members if isinstance(members, dict) else {}
