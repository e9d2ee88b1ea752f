"""Two operations on float32 that NumPy does one number at a time on most processors.

Between them they took a sixth of a prediction's time.
"""

import numpy as np

from cdesb_dask.numerics.compiled import exact_kernel, kernel

# In a kernel, a plain number would turn 32-bit arithmetic into 64-bit.
_ONE = np.float32(1)
_LARGEST = np.float32(1e18)  # its square is still finite
_LOG_2 = np.float32(np.log(2))
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
# ln((1 + s) / (1 - s)) / s as a series in s², from the highest power.
_LOG_SERIES = tuple(np.float32(2 / power) for power in (9, 7, 5, 3, 1))

_SMALLEST_NORMAL_HALF = np.float32(2**-14)
_HALF = np.float32(0.5)
_BITS_OF_HALF = _HALF.view(np.int32)


def arcsinh(x: np.ndarray) -> np.ndarray:
    """Return `np.arcsinh(x)`, for float32 of up to 1e18 to within 2e-7 and its own rounding."""
    if x.dtype != np.float32:
        return np.arcsinh(x)
    return _arcsinh(x.ravel()).reshape(x.shape)


def as_float16(x: np.ndarray) -> np.ndarray:
    """Return `x.astype(np.float16)`, bit for bit, for float32 from 0 to 65,504."""
    return _float16_bits(x.ravel()).view(np.float16).reshape(x.shape)


@kernel
def _arcsinh(x: np.ndarray) -> np.ndarray:
    """Take the logarithm of y = |x| + √(x² + 1) as y = 2^e m, with m between √½ and √2."""
    values = np.empty_like(x)
    for i in range(len(x)):
        size = min(abs(x[i]), _LARGEST)
        bits = np.float32(size + np.sqrt(size * size + _ONE)).view(np.int32)
        exponent = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> 23)
        mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
        s = (mantissa - _ONE) / (mantissa + _ONE)
        series = np.float32(0)
        for coefficient in _LOG_SERIES:
            series = series * s * s + coefficient
        logarithm = s * series + np.float32(exponent) * _LOG_2
        values[i] = np.copysign(logarithm, x[i]) if size == size else size
    return values


@exact_kernel
def _float16_bits(x: np.ndarray) -> np.ndarray:
    halves = np.empty(len(x), np.uint16)
    for i in range(len(x)):
        bits = np.float32(x[i]).view(np.int32)
        # Lower the exponent's bias from 127 to 15, and round 13 bits away, a tie to even.
        normal = np.int32(bits - (112 << 23) + 0xFFF + ((bits >> 13) & 1)) >> 13
        # Adding a half rounds to the spacing of float16's subnormal numbers, 2^-24.
        subnormal = np.float32(x[i] + _HALF).view(np.int32) - _BITS_OF_HALF
        halves[i] = subnormal if x[i] < _SMALLEST_NORMAL_HALF else normal
    return halves
