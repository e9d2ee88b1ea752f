"""Whatever one Python call returns, the next accepts: arguments as the jobs take them.

Types are told without importing them, so that a call with paths alone starts quickly.
"""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from cdesb_dask.catalogs.tables import Source
from cdesb_dask.errors import InputError
from cdesb_dask.stores.manifest import find_manifest
from cdesb_dask.stores.models import (
    StoredModel,
    WholeModel,
    load_model,
    load_whole_model,
    model_folder,
)
from cdesb_dask.stores.result_reader import ResultReader
from cdesb_dask.stores.result_rows import Result
from cdesb_dask.stores.results import open_result

if TYPE_CHECKING:
    from cdesb_dask.verdict.summary import Summary


def as_model(model: Any) -> StoredModel:
    """Return what prediction needs of a `PhotoZ`, or of a saved model."""
    return load_model(model_folder(Path(model))) if _is_path(model) else as_whole_model(model)


def as_whole_model(model: Any) -> WholeModel:
    if _is_path(model):
        return load_whole_model(model_folder(Path(model)))
    if not is_photoz(model):
        raise InputError(
            f"A {type(model).__name__} is not a model. Give a fitted PhotoZ, the path of a saved "
            "model, or the folder of a run."
        )
    return model._whole


def as_result(result: Any) -> Result:
    """Return the rows of a result's store, or of a dataset."""
    if _is_path(result):
        return ResultReader.open(Path(result))
    if not _is_dataset(result):
        raise InputError(
            f"A {type(result).__name__} is not a result. Give the path of one, or the dataset that "
            "run, predict or PhotoZ.predict returned."
        )
    from cdesb_dask.stores.datasets import DatasetResult, store_of

    store = store_of(result, partial(open_result, is_chunked=True))
    return ResultReader.open(store) if store else DatasetResult.of(result)


def is_result(source: Any) -> bool:
    """Tell a result, or the path of one, from a catalogue of photometry."""
    if _is_path(source):
        manifest = find_manifest(Path(source))
        return manifest is not None and manifest.kind == "result"
    from cdesb_dask.stores.export.origin import kind_of

    return kind_of(source) == "result"


def as_source(catalog: Source) -> Source:
    """Replace what `ingest` returned by its store, which may exceed memory, and knows its bands."""
    if not (_is_dataset(catalog) and cast(Any, catalog).attrs.get("cdesb_kind") == "catalog"):
        return catalog
    from cdesb_dask.stores.datasets import open_catalog, store_of

    return store_of(cast(Any, catalog), open_catalog) or catalog


def as_summary(source: Any) -> "Summary":
    """Return the summary in a folder or in a `PhotoZ`, or one that `assess` returned."""
    from cdesb_dask.report.summary import load_summary

    if _is_path(source):
        return load_summary(Path(source))
    if is_photoz(source):
        return source._require_summary()
    if isinstance(source, Mapping) and "verdict" in source:
        return cast("Summary", source)
    raise InputError(
        f"A {type(source).__name__} holds no report. Give the folder of run, fit or assess, a "
        "fitted PhotoZ, or what assess returned."
    )


def is_photoz(value: Any) -> bool:
    return hasattr(type(value), "_require_fit")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_dataset(value: Any) -> bool:
    return hasattr(type(value), "data_vars")
