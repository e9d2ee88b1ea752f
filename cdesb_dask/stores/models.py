"""Models on disk: JSON, and arrays that it refers to. Nothing is ever unpickled.

`model.json` has the fields of a `Model` by name, with {"$array": key} in place of each array in
`arrays.npz`. Those two files are all that prediction needs. `fit.json` is the record of the fit,
and `samples.npz` has the arrays from which a report and N(z) are made. Outside a run,
`summary.json` has the verdict and its evidence; a run keeps that file in its own folder.
"""

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cdesb_dask.catalogs.columns import Columns
from cdesb_dask.density import DENSITY_ESTIMATORS
from cdesb_dask.density.gap import GapDensity
from cdesb_dask.density.recalibration import Recalibration
from cdesb_dask.density.stack import Stack
from cdesb_dask.density.student import Student
from cdesb_dask.errors import InputError
from cdesb_dask.model import Model
from cdesb_dask.numerics.estimator import Estimator
from cdesb_dask.options.columns import NONE, UnlabeledOptions
from cdesb_dask.options.parsing import declarations
from cdesb_dask.photometry.features import FeatureMap
from cdesb_dask.record import FitRecord, SettingsRecord
from cdesb_dask.stores.manifest import (
    Manifest,
    damaged,
    find_manifest,
    fingerprint,
    is_complete,
    require_manifest,
    write_text,
)
from cdesb_dask.stores.model_samples import FITTED_FEATURES, load_fitted_features
from cdesb_dask.stores.output import Output
from cdesb_dask.weights import STORED_WEIGHTS
from cdesb_dask.weights.domain import Domain, Holes

if TYPE_CHECKING:
    from cdesb_dask.verdict.summary import RunSummary

_MODEL = "model.json"
_ARRAYS = "arrays.npz"
_RECORD = "fit.json"
_SAMPLES = "samples.npz"
_SUMMARY = "summary.json"
_FILES = (_MODEL, _ARRAYS, _RECORD, _SAMPLES)

EstimatorType = TypeVar("EstimatorType", bound=Estimator)


@dataclass(frozen=True)
class StoredModel:
    """All of a model that prediction needs.

    columns: those of the labeled catalogue, then of the unlabeled one.
    checksum: that of the files that prediction uses; empty for a fit that has just been made.
    settings: the options of the fit, by name.
    folder: where it was loaded from, if anywhere.
    """

    model: Model
    columns: list[Columns]
    checksum: str
    settings: SettingsRecord
    folder: Path | None

    @property
    def fingerprint(self) -> str:
        """What a result records of the model that predicted it."""
        return self.checksum

    @property
    def name(self) -> str:
        return f"the model {self.folder}" if self.folder else "this model"

    @property
    def paths(self) -> list[Path]:
        """What a job's output must not disturb."""
        return [self.folder] if self.folder else []

    @property
    def fitted_features(self) -> np.ndarray | None:
        """(n, features) of the catalogue that it was fitted for, if those are known."""
        return load_fitted_features(self.folder) if self.folder else None

    @property
    def column_options(self) -> dict[str, Any]:
        """Keyword options of `fit` that choose the same columns of the two catalogues again."""
        labeled, unlabeled = (dict(vars(choice.as_options())) for choice in self.columns)
        labeled["labeled_zero_point"] = labeled.pop("zero_point")
        if labeled["extinction"] and not unlabeled["extinction"]:
            unlabeled["extinction"] = NONE
        differing = {
            f"unlabeled_{name}": value
            for name, value in unlabeled.items()
            if f"unlabeled_{name}" in declarations(UnlabeledOptions) and value != labeled.get(name)
        }
        return labeled | differing | {"keep": unlabeled["keep"]}


@dataclass(frozen=True)
class WholeModel(StoredModel):
    """A model with all that its fit recorded, from which N(z) and a report are made.

    summary: the verdict and its evidence. Earlier releases kept them only in a run's folder.
    """

    record: FitRecord
    samples: Mapping[str, np.ndarray]
    summary: "RunSummary | None" = None

    @staticmethod
    def of_fit(
        model: Model, columns: list[Columns], record: FitRecord, samples: Mapping[str, np.ndarray]
    ) -> "WholeModel":
        return WholeModel(model, columns, "", record["settings"], None, record, samples)

    @property
    def fingerprint(self) -> str:
        """A model in memory has the fingerprint that it will have once it is saved."""
        try:
            return self.checksum or _checksum(*_serialized(self.model, self.columns))
        except InputError:  # a user's estimator that cannot be saved still works in memory
            return fingerprint(self.record)

    @property
    def fitted_features(self) -> np.ndarray | None:
        return self.samples.get(FITTED_FEATURES)


def save_model(output: Output, whole: WholeModel) -> None:
    """Write a model store."""
    tree, arrays = _serialized(whole.model, whole.columns)
    record = whole.record
    files = (*_FILES, _SUMMARY) if whole.summary else _FILES
    output.begin(files, settings=record["settings"], inputs=record["inputs"])
    (output.path / _MODEL).write_bytes(tree)
    (output.path / _ARRAYS).write_bytes(arrays)
    write_text(output.path / _RECORD, json.dumps(record, indent=1))
    np.savez(output.path / _SAMPLES, allow_pickle=False, **whole.samples)
    if whole.summary:
        write_text(output.path / _SUMMARY, json.dumps(whole.summary))
    output.finish(checksum=_checksum(tree, arrays))


def _serialized(model: Model, columns: list[Columns]) -> tuple[bytes, bytes]:
    """Return the contents of `model.json` and of `arrays.npz`."""
    arrays: dict[str, Any] = {}
    tree = {
        "columns": [choice.to_json() for choice in columns],
        "model": _flatten(model, "model", arrays),
    }
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return json.dumps(tree, indent=1).encode(), archive.getvalue()


def model_folder(path: Path) -> Path:
    """Return the path of a model, given that or the folder of its run."""
    return path / "model" if is_complete(path / "model") else path


def run_folder(path: Path) -> Path | None:
    """Return the folder of the run that fitted the model at `path`, if the model is still in it."""
    manifest = find_manifest(path)
    folder = path.resolve().parent
    try:
        beside = find_manifest(folder / "labeled.zarr")
    except InputError:  # damage there does no harm to the model
        return None
    # Another model may have been saved in a run's folder.
    is_ours = manifest and beside and beside.complete and beside.job == manifest.job
    return folder if is_ours else None


def load_model(path: Path) -> StoredModel:
    """Read a model store, and refuse one that is unfinished or damaged."""
    return _read_model(path, require_manifest(path, "model"))


def _read_model(path: Path, manifest: Manifest) -> StoredModel:
    details = manifest.details
    checksum = _checksum((path / _MODEL).read_bytes(), (path / _ARRAYS).read_bytes())
    if checksum != details["checksum"]:
        raise damaged(path, "its files differ from those that were written")
    with np.load(path / _ARRAYS, allow_pickle=False) as arrays:
        tree = json.loads(
            (path / _MODEL).read_text(),
            object_hook=lambda node: arrays[node["$array"]] if "$array" in node else node,
        )
    model = _build_model(tree["model"])
    columns = [Columns.from_json(choice) for choice in tree["columns"]]
    return StoredModel(model, columns, checksum, details["settings"], path)


def load_whole_model(path: Path) -> WholeModel:
    """Read a model store with its record, its samples and any summary."""
    manifest = require_manifest(path, "model")
    stored = _read_model(path, manifest)
    summary = None
    if _SUMMARY in manifest.entries:
        summary = _read_json(path, _SUMMARY)
    elif (run := run_folder(path)) and is_complete(run) and (run / _SUMMARY).is_file():
        summary = _read_json(run, _SUMMARY)
    record = _read_json(path, _RECORD)
    return WholeModel(**vars(stored), record=record, samples=load_samples(path), summary=summary)


def _read_json(folder: Path, name: str) -> Any:
    try:
        return json.loads((folder / name).read_text(encoding="utf-8"))
    except ValueError as error:
        raise damaged(folder, f"{name} cannot be read ({error})") from error


def _build_model(fields: dict[str, Any]) -> Model:
    """Undo `_flatten`, for fields whose arrays have been put back."""
    stack = fields["density"]
    members = [_estimator(member, DENSITY_ESTIMATORS) for member in stack["members"]]
    recalibration = Recalibration(**stack["recalibration"]) if stack["recalibration"] else None
    if gap := stack.get("gap"):
        gap = GapDensity(**gap | {"network": _estimator(gap["network"], DENSITY_ESTIMATORS)})
    holes = [Holes(**stored) for stored in fields["domain"].get("holes", ())]
    parts: dict[str, Any] = {
        "features": FeatureMap(**fields["features"]),
        "weights": _estimator(fields["weights"], STORED_WEIGHTS),
        "density": Stack(
            **stack | {"members": members, "recalibration": recalibration, "gap": gap}
        ),
        "domain": Domain(**fields["domain"] | {"holes": holes}),
    }
    if student := fields.get("student"):
        networks = {
            name: _estimator(student[name], DENSITY_ESTIMATORS)
            for name in ("complete", "incomplete")
        }
        parts["student"] = Student(**student | networks)
    return Model(**fields | parts)


def load_record(path: Path) -> FitRecord:
    """Return the tuned values, risks, counts and notes of the fit behind a model."""
    require_manifest(path, "model")
    return _read_json(path, _RECORD)


def load_samples(path: Path) -> dict[str, np.ndarray]:
    """Return the arrays that the fit kept for the report and for N(z), by name."""
    try:
        with np.load(path / _SAMPLES, allow_pickle=False) as samples:
            return dict(samples)
    except (OSError, EOFError, ValueError, zipfile.BadZipFile) as error:
        raise damaged(path, str(error)) from error


def _checksum(tree: bytes, arrays: bytes) -> str:
    digest = hashlib.sha256(tree)
    digest.update(arrays)
    return digest.hexdigest()[:32]


def _flatten(value: Any, key: str, arrays: dict[str, Any]) -> Any:
    """Return `value` as JSON values, moving its arrays to `arrays`."""
    if isinstance(value, Estimator):
        value = {"name": value.name, "params": value.get_params(), "learned": value.learned()}
    elif dataclasses.is_dataclass(value):
        value = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if field.init
        }
    if isinstance(value, dict):
        return {name: _flatten(part, f"{key}.{name}", arrays) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_flatten(part, f"{key}.{number}", arrays) for number, part in enumerate(value)]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays[key] = value
        return {"$array": key}
    if value is None or isinstance(value, str | int | float | np.number | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    raise InputError(
        f"Cannot save {key}, which is a {type(value).__name__}. An estimator's parameters and "
        "learned attributes must be arrays, numbers or text, or lists and dicts of those."
    )


def _estimator(stored: dict[str, Any], known: Mapping[str, type[EstimatorType]]) -> EstimatorType:
    if stored["name"] not in known:
        raise InputError(
            f"The model uses the estimator '{stored['name']}', which is not loaded. "
            "Import the module that defines it, or name that module with --plugin."
        )
    return known[stored["name"]](**stored["params"]).set_params(**stored["learned"])
