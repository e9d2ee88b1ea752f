"""Gather all the findings of a fit for its record, and measure how certain its labels are."""

from collections.abc import Mapping

import numpy as np

from cdesb_dask.model import Model
from cdesb_dask.numerics.risk import weight_shares
from cdesb_dask.record import LabelsRecord
from cdesb_dask.training.imputation import ImputedTrainingSet
from cdesb_dask.training.pools import Pool
from cdesb_dask.training.templates import Reach
from cdesb_dask.verdict.findings import Finding
from cdesb_dask.verdict.findings.depth import depth_finding
from cdesb_dask.verdict.findings.failures import failure_finding
from cdesb_dask.verdict.findings.label_errors import doubtful_finding, second_redshift_findings
from cdesb_dask.verdict.findings.photometry import remainder_finding, zero_point_finding
from cdesb_dask.verdict.findings.reach import grid_findings, reach_finding
from cdesb_dask.verdict.findings.sky import sky_findings
from cdesb_dask.verdict.findings.undeclared import quality_flag_findings

_SAMPLE_ROWS = 20_000  # of the labeled galaxies; bounds the time that a review takes


def review_training_set(
    imputed: ImputedTrainingSet,
    model: Model,
    *,
    labeled: Pool,
    tested: Pool,
    pit: np.ndarray,
    flags: Mapping[str, np.ndarray],
    field: np.ndarray,
    signs: list[Finding],
    reach: Reach | str,
    seed: int,
    has_survey: bool,
) -> LabelsRecord:
    """Return the part "labels" of a fit's record.

    Parameters
    ----------
    labeled
        The fit's weighted labeled galaxies, in random order.
    tested, pit
        The labeled galaxies whose densities are held out, and their PIT values.
    flags
        Columns that may grade the spectra, with a value for each row of the labeled catalogue.
    field
        The patch of sky of each row of that catalogue, or -1.
    signs
        The findings on what the catalogue holds besides the rows that were fitted.
    reach
        What templates say of the spectra's reach, or why they were not used.
    has_survey
        False if the labeled catalogue stands in for it, which its weights are not meant to match.
    """
    features, measurement = model.features, imputed.measurement
    sample = labeled[:_SAMPLE_ROWS]
    is_on_grid = tested.is_on_grid(model.z)
    findings = [
        depth_finding(measurement, imputed.matched, model, seed),
        zero_point_finding(measurement, imputed.matched, features),
        remainder_finding(model, labeled, measurement.survey, seed)
        if has_survey
        else Finding("remainder"),
        reach_finding(reach, imputed.imputations[0], features.bands, model.z),
        *grid_findings(sample, model.z),
        doubtful_finding(imputed, sample, features.n_features),
        *second_redshift_findings(imputed, sample),
        failure_finding(imputed, sample, features.bands),
        *quality_flag_findings(flags, imputed.labels, tested[is_on_grid], pit[is_on_grid]),
        *sky_findings(field, imputed.labels, tested, pit),
        *signs,
    ]
    return LabelsRecord(
        draws=len(imputed.imputations),
        certainty=_certainty(imputed, labeled),
        findings=[finding.record() for finding in findings],
    )


def _certainty(imputed: ImputedTrainingSet, labeled: Pool) -> float:
    """Return how much of a true redshift's power to test a density the labels have, from 0 to 1.

    It is the correlation between two imputations of a galaxy's quantile u in its prior. Since u is
    uniform, with variance 1/12, that is 1 - 6 E[(u₁ - u₂)²]: 1 for exact labels, and near 0 for
    failures. It plays the part of one minus Rubin's fraction of missing information.
    """
    if imputed.label_noise is None or len(imputed.imputations) < 2:
        return 1.0
    prior = imputed.label_noise.galaxies.prior
    quantiles = np.full((2, len(imputed.labels)), np.nan)
    for number, imputation in enumerate(imputed.imputations[:2]):
        members = imputation.members
        quantiles[number, members] = prior[members].cdf(np.log1p(imputation.redshift))
    difference = np.nan_to_num(quantiles[0] - quantiles[1])[imputed.labels.positions(labeled.rows)]
    return float(np.clip(1 - 6 * weight_shares(labeled.weight) @ difference**2, 0, 1))
