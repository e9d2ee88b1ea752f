import numpy as np
import pytest

from cdesb_dask.diagnostics import bootstrap_spread
from cdesb_dask.errors import InputError


def test_spread_is_the_sample_standard_deviation():
    pit = [[0.1, 0.5], [0.3, 0.5], [0.5, 0.5]]
    np.testing.assert_allclose(bootstrap_spread(pit).spread, [0.2, 0])
    assert bootstrap_spread(pit).mean == pytest.approx(0.1)
    assert bootstrap_spread(pit, [3, 1]).mean == pytest.approx(0.15)


@pytest.mark.parametrize("pit", [[0.1, 0.2], [[0.1, 0.2]], [[0.1], [np.nan]], [[], []]])
def test_bad_input_is_refused(pit):
    with pytest.raises(InputError):
        bootstrap_spread(pit)
