import numpy as np

from cdesb_dask.numerics.elementary import arcsinh, as_float16


def test_arcsinh_is_numpys():
    sizes = np.r_[0, np.logspace(-30, 18, 20_000), np.linspace(0, 5, 20_000), np.nan]
    x = np.array([sizes, -sizes], np.float32).T  # not in C order
    np.testing.assert_allclose(arcsinh(x), np.arcsinh(x.astype(float)), rtol=2e-7, atol=2e-7)
    assert arcsinh(x).dtype == np.float32


def test_float16_is_numpys_at_every_value_and_every_tie():
    every = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    ties = (every[1:] + every[:-1]) / 2
    x = np.concatenate(
        [every, ties, np.nextafter(ties, 0), np.nextafter(ties, np.inf), every / 1e9]
    )
    assert as_float16(x).tobytes() == x.astype(np.float16).tobytes()
