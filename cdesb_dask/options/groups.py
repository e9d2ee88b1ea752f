"""The options of the fit, the output and the cluster, and the groups that each verb takes."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, TypedDict

from cdesb_dask.options.columns import ColumnOptions, TruthOptions, UnlabeledOptions
from cdesb_dask.options.parsing import (
    Count,
    CountOrAll,
    Names,
    NamesOrClasses,
    Number,
    Numbers,
    Option,
    Requirement,
    Switch,
    Text,
    at_least,
    between,
    one_of,
)

# The panels of --help.
_TRAINING_SET = "Your training set"
_FIT = "Fit"
_OUTPUT = "Output"
_CLUSTER = "Cluster"


def _are_edges(edges: Sequence[float]) -> bool:
    return len(edges) > 1 and all(0 < high - low < math.inf for low, high in pairwise(edges))


class SeedOptions(TypedDict, total=False):
    """The option of everything that draws random numbers."""

    seed: Annotated[
        Count,
        Option(
            _FIT,
            "N",
            "The seed of every random choice. The same seed and inputs give the same result, up "
            "to rounding, with any number of workers.",
            default=0,
            must=at_least(0),
        ),
    ]


class RecipeOptions(SeedOptions, total=False):
    """Which procedure a fit follows."""

    preset: Annotated[
        Text,
        Option(
            _FIT,
            "paper",
            "Give 'paper' to follow the procedure of Freeman, Izbicki & Lee (2017) in place of "
            "the default one.",
            must=Requirement("'paper', or left out", lambda preset: preset == "paper"),
        ),
    ]
    estimators: Annotated[
        NamesOrClasses,
        Option(
            _FIT,
            "A,B,…",
            "The density estimators to tune and combine. Choose from mdn (mixture density "
            "networks), local-linear, kernn and nn (which use the nearest labeled galaxies), "
            "series (a spectral series), and any of your own. By default the first three are "
            "used.",
        ),
    ]
    no_distill: Annotated[
        Switch,
        Option(
            _FIT,
            "",
            "Predict with the full model. By default a small network is trained to copy the full "
            "model (distillation), and predicts in its place, much faster, if the copy passes its "
            "checks.",
            default=False,
        ),
    ]
    bootstrap: Annotated[
        Count,
        Option(
            _FIT,
            "N",
            "The number of times to refit on a resampled training set, to measure how much the "
            "densities depend on the particular labeled galaxies.",
            default=0,
            must=Requirement("0, or 2 or more", lambda count: count == 0 or count >= 2),
        ),
    ]


class LabelOptions(TypedDict, total=False):
    """Which rows a fit uses, and what is known about the flaws of their labels."""

    where: Annotated[
        Text,
        Option(
            _TRAINING_SET,
            "CUT",
            "Train only on the labeled rows that pass this cut, which is an expression in the "
            "catalogue's columns such as 'zflag >= 3'.",
        ),
    ]
    unlabeled_where: Annotated[
        Text,
        Option(
            _TRAINING_SET,
            "CUT",
            "Fit for the unlabeled rows that pass this cut. The others are predicted too, but are "
            "flagged outside_cut and left out of the verdict and of N(z).",
        ),
    ]
    second_redshift: Annotated[
        Text,
        Option(
            _TRAINING_SET,
            "NAME",
            "A column of less exact redshifts, such as many-band or grism ones, for labeled rows "
            "without a secure spectrum. Their bias and scatter are measured on the rows that have "
            "both kinds.",
        ),
    ]
    secure: Annotated[
        Text,
        Option(
            _TRAINING_SET,
            "CUT",
            "A cut that selects the spectroscopic redshifts that are beyond doubt, such as 'zflag "
            ">= 3'. The others may be wrong, and each counts by its estimated chance of being "
            "right.",
        ),
    ]
    failed: Annotated[
        Text,
        Option(
            _TRAINING_SET,
            "CUT",
            "A cut that selects the labeled rows that were observed but gave no redshift, such as "
            "'zflag == 0'. The fit then corrects for a success rate that depends on redshift.",
        ),
    ]
    no_match_depth: Annotated[
        Switch,
        Option(
            _TRAINING_SET,
            "",
            "Train on the labeled galaxies at their own depth. By default, those that were "
            "measured more deeply than the unlabeled ones are given extra noise to match.",
            default=False,
        ),
    ]
    no_match_zero_points: Annotated[
        Switch,
        Option(
            _TRAINING_SET,
            "",
            "Train on the labeled colours as they are. By default, offsets between the two "
            "catalogues' zero points are measured from their photometry, and removed.",
            default=False,
        ),
    ]
    filters: Annotated[
        Names,
        Option(
            _TRAINING_SET,
            "NAMES",
            "The bands' filter curves, for the templates: an instrument such as lsst, des, hsc, "
            "sdss or cfht; or, for each band, a filter's name, a file of wavelengths and "
            "transmissions, or 'none'. By default, bands that are recognised get nominal curves.",
        ),
    ]
    no_templates: Annotated[
        Switch,
        Option(
            _TRAINING_SET,
            "",
            "Use the labeled galaxies alone, also where they do not reach. By default, templates "
            "of galaxies' spectra decide how much of each density lies at such redshifts.",
            default=False,
        ),
    ]


class TrainingOptions(RecipeOptions, LabelOptions, total=False):
    """All that decides a fit, once the columns are known."""

    z_min: Annotated[
        Number,
        Option(
            _FIT,
            "Z",
            "The lowest redshift of the grid on which densities are computed.",
            default=0.0,
        ),
    ]
    z_max: Annotated[
        Number,
        Option(
            _FIT,
            "Z",
            "The highest redshift of the grid. Labeled galaxies beyond it are left out. By "
            "default it lies just beyond the labeled redshifts, or as far as templates find the "
            "unlabeled galaxies to reach.",
        ),
    ]
    z_points: Annotated[
        Count,
        Option(
            _FIT,
            "N",
            "The number of evenly spaced nodes in the grid. A density is linear between them. "
            "If templates widen the grid, the default grows to keep it fine enough.",
            default=301,
            must=between(11, 10_001),
        ),
    ]
    weights: Annotated[
        Names,
        Option(
            _FIT,
            "A,B,…",
            "The estimators of the importance weights, which let the labeled galaxies stand for "
            "the unlabeled ones. Choose from classifier, ulsif and nearest. Each is tuned, and "
            "the best is used. By default all three are tried.",
        ),
    ]
    weight_column: Annotated[
        Text,
        Option(
            _FIT,
            "NAME",
            "A column of the labeled catalogue with your own importance weights, to use in place "
            "of estimated ones.",
        ),
    ]
    no_shift: Annotated[
        Switch,
        Option(
            _FIT,
            "",
            "Set every importance weight to 1. This assumes that the labeled galaxies are a "
            "random sample of the unlabeled ones.",
            default=False,
        ),
    ]
    threshold: Annotated[
        Number,
        Option(
            _FIT,
            "WEIGHT",
            "Keep only the labeled galaxies whose estimated importance weight reaches this value, "
            "and then estimate the weights again. This is Algorithm 2 of Freeman, Izbicki & Lee "
            "(2017).",
            must=at_least(0),
        ),
    ]
    tune_rows: Annotated[
        CountOrAll,
        Option(
            _FIT,
            "N|all",
            "The size of the random sample of unlabeled rows from which the fit learns, which is "
            "100,000 by default. With 'all', every other row also counts in the validation and "
            "test risks.",
            must=Requirement("100 or more, or 'all'", lambda rows: rows == "all" or rows >= 100),
        ),
    ]


class OverwriteOptions(TypedDict, total=False):
    """The option of everything that writes."""

    overwrite: Annotated[
        Switch,
        Option(
            _OUTPUT,
            "",
            "Replace an output that cdesb wrote at this path before. Without this, a finished "
            "output is refused, and an interrupted one is resumed.",
            default=False,
        ),
    ]


class StoreOptions(OverwriteOptions, total=False):
    """The options of everything that writes rows in shards."""

    chunk_rows: Annotated[
        Count,
        Option(
            _OUTPUT,
            "N",
            "The number of rows that are handled at once, and that one file holds. Fewer rows need "
            "less memory on each worker, and change the result only by rounding. By default it is "
            "chosen from the size of the job.",
            must=at_least(1),
        ),
    ]


class ResultOptions(StoreOptions, total=False):
    """The options of everything that writes densities."""

    storage: Annotated[
        Text,
        Option(
            _OUTPUT,
            "KIND",
            "How the densities are stored: 'full' keeps them without loss, 'compact' rounds them "
            "so that they compress well, 'mixture' keeps the ten Gaussians of a distilled model, "
            "and 'summaries' keeps only numbers such as the mean and the mode.",
            default="full",
            must=one_of("full", "compact", "mixture", "summaries"),
        ),
    ]


class BinOptions(TypedDict, total=False):
    """The option of everything that bins galaxies in redshift."""

    z_bins: Annotated[
        Numbers,
        Option(
            _OUTPUT,
            "Z,Z,…",
            "The edges of the tomographic bins, the ranges of estimated redshift for each of "
            "which N(z) is computed. By default they are about the quartiles of the densities' "
            "means.",
            must=Requirement("two or more redshifts, in increasing order", _are_edges),
        ),
    ]


class TomographyOptions(BinOptions, total=False):
    """All that decides an estimate of N(z)."""

    bin_by: Annotated[
        Text,
        Option(
            _OUTPUT,
            "RULE",
            "How a galaxy is assigned to a tomographic bin: 'mean' takes the bin that holds its "
            "density's mean, and 'probability' takes the bin in which its density has the most "
            "mass.",
            default="mean",
            must=one_of("mean", "probability"),
        ),
    ]
    bin_column: Annotated[
        Text,
        Option(
            _OUTPUT,
            "NAME",
            "A column of both catalogues that numbers tomographic bins which were made elsewhere. "
            "A negative or missing value puts a galaxy in no bin.",
        ),
    ]
    galaxy_weight: Annotated[
        Text,
        Option(
            _OUTPUT,
            "NAME",
            "A column that weights each unlabeled galaxy in N(z), such as a lensing weight, or a "
            "product of columns such as 'weight * response'. By default all galaxies count "
            "equally.",
        ),
    ]
    realizations: Annotated[
        Count,
        Option(
            _OUTPUT,
            "N",
            "The number of equally likely N(z) to draw for each bin. Their spread is the error of "
            "N(z).",
            default=100,
            must=between(2, 10_000),
        ),
    ]


class ClusterOptions(TypedDict, total=False):
    """For the command line only. In Python, work goes to the current Dask client."""

    workers: Annotated[
        Count,
        Option(
            _CLUSTER,
            "N",
            "The number of local workers, which is one for each core by default. With --cluster, "
            "it is the most workers to start.",
            must=at_least(1),
        ),
    ]
    scheduler: Annotated[
        Text,
        Option(
            _CLUSTER,
            "ADDRESS",
            "Send the work to the running Dask cluster whose scheduler is at this address.",
        ),
    ]
    cluster: Annotated[
        Text,
        Option(
            _CLUSTER,
            "PROFILE.yaml",
            "Start workers on a batch system such as Slurm, as this profile describes.",
        ),
    ]


class PluginOptions(TypedDict, total=False):
    """For the command line only. In Python, import your estimators."""

    plugin: Annotated[
        Text,
        Option(
            _FIT,
            "MODULE",
            "A Python module or file to import first, which defines density estimators of your "
            "own.",
        ),
    ]


class ModelOptions(ColumnOptions, UnlabeledOptions, TrainingOptions):
    """The options of `PhotoZ`."""


class FitOptions(ModelOptions, StoreOptions):
    """The options of `fit`."""


class RunOptions(ModelOptions, ResultOptions, TomographyOptions):
    """The options of `run`."""


class DemoOptions(RecipeOptions, ResultOptions, BinOptions):
    """The options of `demo`."""


class IngestOptions(ColumnOptions, StoreOptions):
    """The options of `ingest`."""


class PredictOptions(ColumnOptions, ResultOptions):
    """The options of `predict`."""


class NzOptions(TomographyOptions, OverwriteOptions):
    """The options of `nz`."""


class ModelNzOptions(ColumnOptions, TomographyOptions):
    """The options of `PhotoZ.nz`."""


class AssessOptions(TruthOptions, BinOptions, OverwriteOptions):
    """The options of `assess`."""


class SimulateOptions(SeedOptions, StoreOptions):
    """The options of `simulate`."""
