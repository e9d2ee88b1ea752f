"""What a store holds, and whether it is finished."""

import math
from pathlib import Path
from typing import Any

from cdesb_dask.stores.journal import Journal
from cdesb_dask.stores.manifest import (
    find_manifest,
    is_unfinished,
    require_manifest,
)
from cdesb_dask.stores.models import load_model, load_record


def describe_store(path: Path) -> dict[str, Any] | None:
    """Return JSON values that describe a store of ours, or None for anything else."""
    manifest = find_manifest(path)
    if is_unfinished(path, manifest):
        state = {"kind": manifest.kind if manifest else "job", "status": "unfinished"}
        if manifest and "shard_rows" in manifest.details:
            n_shards = math.ceil(manifest.details["n_rows"] / manifest.details["shard_rows"])
            state["shards"] = f"{len(Journal(path).starts())} of {n_shards} written"
        return state | {"remedy": "Repeat the command that wrote it, to resume."}
    if manifest is None:
        return None
    require_manifest(path, manifest.kind)
    described = {"kind": manifest.kind, "status": "complete", "format_version": manifest.version}
    if manifest.kind == "model":
        load_model(path)  # to refuse one that is damaged
        return {**described, **load_record(path)}
    described["contents"] = list(manifest.entries)
    if None not in manifest.entries.values():
        described["bytes"] = sum(size or 0 for size in manifest.entries.values())
    return described | manifest.details
