"""The stage that fits a `PhotoZ`."""

from collections.abc import Mapping
from typing import Any

from ceci.config import StageParameter
from rail.estimation.informer import CatInformer

from cdesb_dask.api.photoz import PhotoZ
from cdesb_dask.catalogs.tables import Table, open_table
from cdesb_dask.errors import InputError
from cdesb_dask.options import groups
from cdesb_dask.options.parsing import declarations, parsed
from cdesb_dask.rail.shared import (
    LaunchedByCeci,
    check_options,
    column_options,
    documents_config,
    log_verdict,
    named_id,
    open_file,
    our_parameter,
    prepared,
    require_columns,
    with_shared_options,
)

# RAIL has its own names for these: zmin, zmax and nzbins.
_SET_BY_RAIL = ("z_min", "z_max", "z_points")
_OUR_OPTIONS = [
    *(name for name in declarations(groups.TrainingOptions) if name not in _SET_BY_RAIL),
    *("extra_features", "unlabeled_bands", "unlabeled_errors", "unlabeled_table"),
]


@documents_config
class CDESBInformer(LaunchedByCeci, CatInformer):
    """The RAIL stage that fits redshift densities for galaxies like those of `unlabeled`.

    Its input is the training catalogue, with photometry and redshifts. Its output `model` is a
    fitted `cdesb_dask.PhotoZ`, for `CDESBEstimator`. It takes the photometry options of
    FlexZBoost's informer, and the training options of `PhotoZ`. It works on one core, and logs
    the verdict on the densities of `unlabeled`. The model's `report` writes the evidence for it.

    Examples
    --------
    >>> from rail.core.data import TableHandle
    >>> from cdesb_dask.rail import CDESBInformer
    >>> informer = CDESBInformer.make_stage(name="inform", unlabeled="test.hdf5")
    >>> model = informer.inform(TableHandle("train", path="train.hdf5"))  # doctest: +SKIP
    """

    name = "CDESBInformer"
    entrypoint_function = "inform"
    interactive_function = "cdesb_informer"
    config_options = with_shared_options(CatInformer.config_options)
    config_options.update(
        unlabeled=StageParameter(
            str,
            "",
            msg="The path of the catalogue that needs redshifts. Without it, the fit makes no "
            "correction for how the training galaxies were selected.",
        ),
        use_weights=StageParameter(
            bool,
            False,
            msg="Whether to use the weights in `weights_column` in place of estimated ones.",
        ),
        weights_column=StageParameter(
            str, "None", msg="The column of your own importance weights, if `use_weights` is set."
        ),
        **{name: our_parameter(groups.ModelOptions, name) for name in _OUR_OPTIONS},
    )

    def __init__(self, args: Any, **kwargs: Any) -> None:
        super().__init__(args, **kwargs)
        check_options(self)

    def run(self) -> None:
        """Fit the model in the first MPI process, and share it with the others."""
        model = self._fit() if self.rank == 0 else None
        self.model = model if self.comm is None else self.comm.bcast(model)
        self.add_data("model", self.model)

    def _fit(self) -> PhotoZ:
        config = self.config
        options = parsed(groups.ModelOptions, {name: config[name] for name in _OUR_OPTIONS})
        if config.use_weights:
            options["weight_column"] = config.weights_column
        labeled, unlabeled = self._labeled(), self._unlabeled(options)
        if id_column := named_id(self, [labeled] if unlabeled is None else [labeled, unlabeled]):
            options["id"] = id_column
        model = PhotoZ(
            **options | column_options(config),
            reference_band=config.ref_band,
            redshift=config.redshift_col,
            z_min=config.zmin,
            z_max=config.zmax,
            z_points=config.nzbins,
        )
        model._fit(labeled, unlabeled)
        log_verdict(self, model)
        return model

    def _labeled(self) -> Table:
        data = self.get_data("input")
        group = self.config.hdf5_groupname
        if isinstance(data, Mapping) and group in data:
            data = data[group]
        elif isinstance(data, Mapping) and any(isinstance(part, Mapping) for part in data.values()):
            raise InputError(
                f"The training data has no group {group!r}, but {', '.join(map(str, data))}. Set "
                "hdf5_groupname to the group of the photometry."
            )
        table = open_table(data)
        table.name = "the training data"
        require_columns(table, "redshift_col", [self.config.redshift_col])
        return prepared(table, self.config)

    def _unlabeled(self, options: Mapping[str, Any]) -> Table | None:
        if self.config.unlabeled in ("", "None", "none"):
            return None
        table = open_file(self.config.unlabeled, self.config, options.get("unlabeled_table"))
        bands = options.get("unlabeled_bands", ())
        errors = options.get("unlabeled_errors", ())
        return prepared(table, self.config, bands, errors)
