"""SACC: a tracer for each bin, and the covariance of the bins' mean redshifts as shifts."""

import logging
import tempfile
from pathlib import Path

import numpy as np

from cdesb_dask.errors import InputError
from cdesb_dask.numerics.grid import trapezoid_weights
from cdesb_dask.stores.export.nz.sample import Sample

log = logging.getLogger("cdesb")


def write(sample: Sample, out: Path) -> None:
    try:
        import sacc
    except ImportError:
        raise InputError("--to sacc needs the sacc package: pip install 'sacc>=2.1'") from None
    z = sample.z
    factor = _cholesky_of_covariance(sample.realizations @ (trapezoid_weights(z) * z))
    data = sacc.Sacc()
    names = [f"{sample.tracer}{number}" for number in range(len(sample.best))]
    for name, curve, count in zip(names, sample.best, sample.count, strict=True):
        metadata = {"n_objects": int(count)}
        data.add_tracer("NZ", name, z, curve, quantity=sample.quantity, metadata=metadata)
    data.add_tracer_uncertainty_object(
        sacc.NZShiftUncertainty(f"{sample.name}_shifts", names, np.zeros(len(names)), factor)
    )
    with tempfile.TemporaryDirectory() as folder:  # astropy garbles the error of a full disk
        whole = Path(folder, "nz.fits")
        data.save_fits(whole)
        out.write_bytes(whole.read_bytes())


def _cholesky_of_covariance(means: np.ndarray) -> np.ndarray:
    """Return the (k, k) lower triangular L for which L Lᵀ is the covariance of (r, k) means.

    It is Rᵀ of the deviations' QR decomposition, which exists even if the covariance is singular.
    """
    n_realizations, n_bins = means.shape
    if n_realizations < 2:
        raise InputError("The covariance in a SACC file needs two or more realisations.")
    deviations = (means - means.mean(axis=0)) / np.sqrt(n_realizations - 1)
    if np.linalg.matrix_rank(deviations, tol=1e-12) < n_bins:
        log.warning(
            "The covariance of the %d means, from %d realisations, is singular: shifts can be "
            "drawn from it, but it has no inverse. Run nz with many more --realizations than bins.",
            n_bins,
            n_realizations,
        )
    upper = np.zeros((n_bins, n_bins))
    upper[:n_realizations] = np.linalg.qr(deviations, mode="r")
    return upper.T * np.where(upper.diagonal() < 0, -1, 1)
