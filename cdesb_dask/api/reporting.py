"""The last stage of a run: `summary.json`."""

import json
from pathlib import Path

from cdesb_dask.executor import Executor
from cdesb_dask.io.manifest import require_manifest, write_text
from cdesb_dask.io.models import load_record


def report_run(folder: Path, executor: Executor) -> None:
    flags = require_manifest(folder / "pz.zarr", "result").details["flags"]
    summary = load_record(folder / "model") | {"flags": flags}
    write_text(folder / "summary.json", json.dumps(summary, indent=1))
