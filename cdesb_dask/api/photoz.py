"""A model to fit and use in memory, in the manner of scikit-learn."""

import inspect
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, Unpack

import xarray as xr
from sklearn import exceptions
from sklearn.base import BaseEstimator
from threadpoolctl import ThreadpoolController

from cdesb_dask.api.arguments import as_result, as_source, is_result
from cdesb_dask.catalogs.tables import Source, Table
from cdesb_dask.cluster.clients import available_memory
from cdesb_dask.errors import InputError
from cdesb_dask.jobs.drift import census_and_sample, warn_of_drift
from cdesb_dask.jobs.inputs import Catalog, announce, unlabeled_input
from cdesb_dask.jobs.job import Job, open_source
from cdesb_dask.jobs.nz.in_memory import nz_of_prediction, nz_of_result
from cdesb_dask.jobs.nz.plan import needed_columns
from cdesb_dask.jobs.predict import ModelPredictor, ResultPlan, result_inputs
from cdesb_dask.jobs.run import fit_pair, judged_model, labeled_input, open_pair
from cdesb_dask.matching.drift import COMPARED_ROWS
from cdesb_dask.numerics.executor import SERIAL
from cdesb_dask.options.columns import ColumnOptions
from cdesb_dask.options.docstrings import documents_options
from cdesb_dask.options.groups import ModelNzOptions, ModelOptions, OverwriteOptions
from cdesb_dask.options.parsing import check_names, defaults
from cdesb_dask.photometry.measurements import Photometry
from cdesb_dask.report.page import render_verdict, write_page
from cdesb_dask.stores.datasets import in_memory
from cdesb_dask.stores.manifest import fingerprint
from cdesb_dask.stores.models import WholeModel, load_whole_model, model_folder, save_model
from cdesb_dask.stores.shards import grid_array
from cdesb_dask.verdict.opening import in_brief, log_level
from cdesb_dask.verdict.summary import RunSummary

_DEFAULTS = defaults(ModelOptions)
# Nothing is staged in memory, and some formats can only be read from their start. So the chunks
# are few and large.
_CHUNK_ROWS = 2**21
# A judgement: the rest of the free memory is left for the input and for what the user does next.
_MAX_SHARE_OF_MEMORY = 0.5
_NO_SHIFT = (
    "No unlabeled catalogue was given, so this is a fit with no shift: its risk and flags speak "
    "only for galaxies like the labeled ones."
)
log = logging.getLogger("cdesb")


class NotFittedError(InputError, exceptions.NotFittedError):
    """The model is used before `fit`."""


@documents_options(ModelOptions, heading="Parameters")
class PhotoZ(BaseEstimator):
    """An estimator of photometric redshift densities that corrects for selection bias.

    Galaxies with spectra (the labeled ones) are usually brighter than those that need redshifts
    (the unlabeled ones). `fit` therefore estimates an importance weight for each labeled galaxy:
    the ratio of the unlabeled to the labeled galaxies' number density at its photometry x. With
    those weights it tunes, combines and tests estimators of the redshift density p(z|x), so that
    they suit the unlabeled galaxies. `predict` then gives each galaxy's density on a grid.

    The class works in memory and on one core. Its parameters are the options of `cdesb fit`, and
    are all optional keywords. As in scikit-learn, their values are checked only by `fit`.

    Attributes
    ----------
    z_ : numpy.ndarray of shape (z_points,)
        The redshift grid. Like the other attributes, it exists after `fit` or `load`.
    risk_ : float
        The estimated conditional density estimation (CDE) loss for the unlabeled galaxies: the
        mean of the integral of p(z|x)**2 over z, less twice the mean of p(z|x) at the true
        redshift. It is measured on weighted, held-out labeled galaxies. Lower is better.
    risk_se_ : float
        The standard error of `risk_`.
    record_ : dict
        All that the fit recorded, as JSON values: tuned parameters, each estimator's risk, counts
        of rows, findings about the training set, and notes. `cdesb_dask.info` returns the same
        for a saved model, and `cdesb_dask.record.FitRecord` lists the keys.
    verdict_ : dict or None
        Whether the densities of the catalogue that was given to `fit` can be trusted, as in the
        `summary.json` of `cdesb_dask.run`. Its `level` is "holds", "partly", "fails" or
        "untested", and `share` is the part of the catalogue that passes. `headline`, `limits` and
        `next_step` say so in words. It is None for a model of an earlier release that has no
        run's folder around it.

    See Also
    --------
    cdesb_dask.run : The same work on a cluster, with stored results.
    cdesb_dask.predict : Prediction with a saved model, for catalogues that exceed memory.

    References
    ----------
    Freeman, Izbicki & Lee (2017), arXiv:1703.09242.

    Examples
    --------
    >>> import numpy as np
    >>> from cdesb_dask import PhotoZ
    >>> from cdesb_dask.simulator import draw
    >>> spectra = draw(np.arange(1_000), labeled=True, seed=0)
    >>> survey = draw(np.arange(2_000), labeled=False, seed=0)
    >>> model = PhotoZ(z_max=1.2).fit(spectra, survey)
    >>> pz = model.predict(survey)
    >>> pz["pdf"].shape
    (2000, 301)
    >>> model.verdict_["level"] in ("holds", "partly", "fails", "untested")
    True
    >>> model.nz(survey, z_bins=[0, 0.3, 1.2])["nz"].shape
    (2, 301)
    >>> path = model.save("photoz-model")
    >>> PhotoZ.load(path).risk_ == model.risk_
    True
    """

    def __init__(self, **options: Unpack[ModelOptions]) -> None:
        check_names(options, _DEFAULTS)
        for name, value in {**_DEFAULTS, **options}.items():
            setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that an earlier release pickled lacks what was added since."""
        super().__setstate__({**_DEFAULTS, **state})
        if "record_" in state and "verdict_" not in state:
            parts = self._model, self._columns, self.record_, self._samples
            self._set_fitted(WholeModel.of_fit(*parts))

    # scikit-learn and IPython read the parameters from here.
    __init__.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)]
        + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in _DEFAULTS.items()
        ]
    )

    def set_params(self, **options: Unpack[ModelOptions]) -> Self:
        """Change some parameters. They take effect at the next `fit`.

        Parameters
        ----------
        **options
            Any of the parameters of `PhotoZ`.

        Returns
        -------
        PhotoZ
            This estimator.
        """
        check_names(options, _DEFAULTS)
        return super().set_params(**options)

    def fit(self, labeled: Source, unlabeled: Source | None = None) -> Self:
        """Fit a model for galaxies like the unlabeled ones, and reach a verdict on it.

        A verdict other than "holds" is logged as a warning.

        Parameters
        ----------
        labeled : table, path or list of paths
            The photometry and redshifts of the training galaxies. A table is a pandas or astropy
            table, anything with Arrow's stream interface (such as a polars frame), an xarray
            dataset, or a mapping of arrays. A path is a file, a folder or a glob.
        unlabeled : table, path or list of paths, optional
            The photometry of the galaxies that the model is for, or of a random sample of them.
            Without it nothing is corrected for selection, and the model is for galaxies like
            the labeled ones, weighted by `weight_column` if that is given.

        Returns
        -------
        PhotoZ
            This estimator, fitted.

        Raises
        ------
        InputError
            If a parameter or a catalogue cannot be used.
        """
        self._fit(labeled, unlabeled)
        if self.verdict_:
            log.log(log_level(self.verdict_), "%s", in_brief(self.verdict_))
        return self

    def _fit(self, labeled: Source, unlabeled: Source | None) -> None:
        """Fit, and leave the verdict to a caller that may have a log of its own."""
        job = Job.of(ModelOptions, self.get_params())
        settings = job.fit
        if unlabeled is not None:
            pair = open_pair(job, as_source(labeled), as_source(unlabeled))
        elif settings.weights or settings.threshold or settings.unlabeled_where:
            raise InputError(
                "--weights, --threshold and --unlabeled-where need an unlabeled catalogue. "
                "Give one."
            )
        else:
            settings = settings.but(no_shift=not settings.weight_column)
            only = labeled_input(job.open(as_source(labeled)), job.columns, settings)
            pair = only, only  # the labeled catalogue stands for the unlabeled one too

        pair = _in_large_chunks(pair[0]), _in_large_chunks(pair[1])
        notes = [_NO_SHIFT] if unlabeled is None and not settings.weight_column else []
        # As on a worker: the matrices are too small to gain from threads, which change rounding.
        with ThreadpoolController().limit(limits=1):
            fitted, catalogs = fit_pair(*pair, replace(job, fit=settings), notes=notes)
            self._set_fitted(judged_model(fitted, catalogs, job.executor))

    @documents_options(ColumnOptions)
    def predict(self, table: Source, /, **options: Unpack[ColumnOptions]) -> xr.Dataset:
        """Return the redshift density of every row of a table, in the table's order.

        The table's columns are matched to those of the fit by name, unless options name them.
        A warning is logged if its colours are offset from those of the catalogue that the model
        was fitted for. That check needs a few hundred rows.

        Parameters
        ----------
        table : table, path or list of paths
            The photometry, in any form that `fit` takes. It may be one row, or have none.

        Returns
        -------
        xarray.Dataset
            The densities `pdf` (galaxy, z), their summaries such as `z_mean`, each galaxy's
            `flag`, and the other variables that `cdesb_dask.open_result` describes.

        Raises
        ------
        InputError
            If the model is not fitted, the table lacks a band, or the result would take more
            than half of the free memory. In the last case, use `cdesb_dask.predict`.
        """
        result, sample = self._predict_and_sample(table, options)
        if sample:
            self._warn_of_drift("this catalogue", sample)
        return result

    def _predict_and_sample(
        self, table: Source, options: Mapping[str, Any], n_sampled: int = COMPARED_ROWS
    ) -> tuple[xr.Dataset, Photometry | None]:
        """Predict, and leave the check of the colours to a caller that may have further chunks."""
        job = Job.of(ColumnOptions, options)
        catalog = self._catalog(table, job)
        _check_memory(catalog.table, len(self.z_))
        plan, sample = self._plan(catalog, n_sampled)
        inputs = result_inputs(self._whole, catalog)
        arrays = plan.in_memory()
        result = in_memory("result", plan.variables, arrays, grid_array(self.z_), inputs=inputs)
        return result, sample

    @documents_options(ModelNzOptions)
    def nz(self, table: Source, /, **options: Unpack[ModelNzOptions]) -> xr.Dataset:
        """Estimate the redshift distribution N(z) of each tomographic bin, with its error.

        This is `cdesb_dask.nz` in memory. The densities are added up as they are predicted, and
        are not kept, so the table may be much larger than one that `predict` can take.

        Parameters
        ----------
        table : table, path, list of paths or xarray.Dataset
            The photometry, in any form that `fit` takes. Or else a result that this model
            predicted, or a selection of its galaxies, to which the column options do not apply.

        Returns
        -------
        xarray.Dataset
            The best estimate `nz` (bin, z), its `realizations`, each galaxy's `bin_index`, and
            the other variables that `cdesb_dask.nz` describes.

        Raises
        ------
        InputError
            If the model is not fitted, or the table lacks a band or a column that an option names.
        """
        job = Job.of(ModelNzOptions, options)
        if is_result(table):
            result = as_result(table)
            return nz_of_result(self._whole, result, job.nz)
        catalog = self._catalog(table, job, may_be_empty=False)
        for column in needed_columns(job.nz, catalog.table.columns, catalog.name):
            catalog = catalog.keeping(column)
        prediction, sample = self._plan(catalog)
        if sample:
            self._warn_of_drift("this catalogue", sample)
        return nz_of_prediction(self._whole, prediction, job.nz)

    def report(self, path: str | Path, overwrite: bool = False) -> Path:
        """Write the page that `cdesb run` writes, for the catalogues that were given to `fit`.

        It has the verdict, the tests behind it, and N(z) in the default bins.

        Parameters
        ----------
        path : str or pathlib.Path
            The HTML file to write. In a folder that exists, it is `report.html`.
        overwrite : bool, default=False
            Whether to replace a file that is not a report. An earlier report is always replaced.

        Returns
        -------
        pathlib.Path
            The path of the page.

        Raises
        ------
        InputError
            If the model is not fitted, or is one of an earlier release and has no verdict.
        """
        return write_page(Path(path), self._require_summary(), overwrite)

    def _catalog(self, table: Source, job: Job, may_be_empty: bool = True) -> Catalog:
        """Open a table, and find the columns in it that the model needs."""
        self._require_fit()
        opened = open_source(as_source(table), job.columns.table, job.executor, may_be_empty)
        column_settings = job.columns
        if "keep" not in job.given:
            _, unlabeled_columns = self._columns
            keep = tuple(name for name in unlabeled_columns.keep if name in opened.columns)
            column_settings = column_settings.but(keep=keep)
        catalog = unlabeled_input(opened, column_settings, self._columns)
        return _in_large_chunks(catalog.with_fitted_cut(self.record_["settings"]))

    def _plan(
        self, catalog: Catalog, n_sampled: int = COMPARED_ROWS
    ) -> tuple[ResultPlan, Photometry | None]:
        """Check a catalogue's rows. Return how to predict them, and a sample of them."""
        sample = None
        if catalog.table.n_rows:
            census, sample = census_and_sample(catalog, SERIAL, n_sampled)
            announce(census, catalog)
        return ResultPlan(ModelPredictor(self._model), self.z_, catalog, "full"), sample

    def _warn_of_drift(self, name: str, sample: Photometry) -> None:
        warn_of_drift(name, sample, self._model.features, self._whole.fitted_features)

    def save(self, path: str | Path, overwrite: bool = False) -> Path:
        """Write the model as the same store that `cdesb fit` writes.

        The store holds JSON and arrays, and nothing pickled. Later releases will read it.

        Parameters
        ----------
        path : str or pathlib.Path
            The folder to write.
        overwrite : bool, default=False
            Whether to replace a model that was saved there before.

        Returns
        -------
        pathlib.Path
            The path of the model, for `load` or `cdesb_dask.predict`.
        """
        whole = self._whole
        job = Job.of(OverwriteOptions, {"overwrite": overwrite})
        with job.claim(Path(path), "model", fingerprint(self.record_), ()) as (output, _):
            save_model(output, whole)
        return Path(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a saved model.

        Parameters
        ----------
        path : str or pathlib.Path
            A model that `save` or `cdesb fit` wrote, or the folder of a `cdesb run`.

        Returns
        -------
        PhotoZ
            A fitted estimator, whose parameters are those of the fit.
        """
        whole = load_whole_model(model_folder(Path(path)))
        return cls(**whole.settings | whole.column_options)._set_fitted(whole)

    def _repr_html_(self) -> str | None:
        """A notebook shows the verdict. scikit-learn's diagram would hide any reason for doubt."""
        if not getattr(self, "verdict_", None):
            return None
        return render_verdict(self._require_summary(), self._description())

    _repr_mimebundle_ = None

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        if not hasattr(self, "record_"):
            return super().__repr__(N_CHAR_MAX)
        verdict = f". {self.verdict_['headline']}" if self.verdict_ else ""
        return f"<{self._description(N_CHAR_MAX)}{verdict}>"

    def _description(self, n_characters: int = 700) -> str:
        call = super().__repr__(n_characters)
        record = self.record_
        estimators = " + ".join(member.name for member in self._model.density.members)
        bands = ", ".join(self._model.features.bands)
        sizes = record["splits"]["labeled"]
        n_labeled = sizes["train"] + sizes["validation"] + sizes["test"]
        if column := record["settings"].get("weight_column"):
            target = f"weighted by {column}"
        elif record["weights"]["chosen"] == "uniform":
            target = "with no shift"
        else:
            target = f"for {record['inputs']['unlabeled']['rows']:,} unlabeled ones"
        findings = record["labels"]["findings"] if "labels" in record else []
        obstacles = [finding["obstacle"] for finding in findings if finding["obstacle"]]
        doubts = "".join(f"; but {obstacle}" for obstacle in obstacles if not self.verdict_)
        return (
            f"{call}: {estimators} on {bands}, fitted to {n_labeled:,} labeled galaxies "
            f"{target}; risk {self.risk_:.2f} ± {self.risk_se_:.2f}{doubts}"
        )

    def _set_fitted(self, whole: WholeModel) -> Self:
        # RAIL keeps a model as a pickle, so these attributes must keep their names.
        self._model = whole.model
        self._columns = whole.columns  # of the labeled catalogue, then of the unlabeled one
        self._samples = whole.samples
        self._fingerprint = whole.fingerprint
        self._summary = whole.summary
        self.z_ = whole.model.z
        self.record_ = whole.record
        self.risk_ = whole.record["risk"]
        self.risk_se_ = whole.record["risk_se"]
        self.verdict_ = whole.summary["verdict"] if whole.summary else None
        return self

    @property
    def _whole(self) -> WholeModel:
        """The fitted model, as the jobs take it."""
        self._require_fit()
        return WholeModel(
            model=self._model,
            columns=self._columns,
            checksum=self._fingerprint,
            settings=self.record_["settings"],
            folder=None,
            record=self.record_,
            samples=self._samples,
            summary=self._summary,
        )

    def _require_summary(self) -> RunSummary:
        if summary := self._whole.summary:
            return summary
        raise InputError(
            "This model has no verdict: it is from an earlier release, or was taken out of the "
            "folder of its run. Load it from that folder, or fit again."
        )

    def _require_fit(self) -> None:
        if not hasattr(self, "record_"):
            raise NotFittedError("This PhotoZ is not fitted yet. Call fit, or PhotoZ.load, first.")


def _in_large_chunks(catalog: Catalog) -> Catalog:
    return replace(catalog, chunk_rows=_CHUNK_ROWS)


def _check_memory(table: Table, n_nodes: int) -> None:
    # Four bytes for each node, and as much as 16 nodes take for all the other variables.
    needed = 4 * table.n_rows * (n_nodes + 16)
    available = available_memory()
    if needed > _MAX_SHARE_OF_MEMORY * available:
        raise InputError(
            f"The {table.n_rows:,} densities of {table.name} need {needed / 1e9:,.1f} GB, too much "
            f"of the {available / 1e9:,.1f} GB of free memory. Save the model, and let "
            "cdesb_dask.predict(model, catalog, out) write them to disk."
        )
