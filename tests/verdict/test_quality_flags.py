"""Which columns are taken for quality flags, and which of their values are blamed."""

import numpy as np
import pytest

from cdesb_dask.catalogs.columns.label_hints import is_quality_flag
from cdesb_dask.labels.redshifts import Labels
from cdesb_dask.training.pools import Pool
from cdesb_dask.verdict.findings.undeclared import quality_flag_findings

N = 3000
RANDOM = np.random.default_rng(0)
GRADE = RANDOM.integers(0, 30, N)
DECIMAL = 10 * RANDOM.integers(0, 30, N) + GRADE % 10 + RANDOM.choice([0.1, 0.5], N)
CONFIDENCE = RANDOM.random(N)


def obstacle(flag, is_wrong):
    random = np.random.default_rng(1)
    pit = np.where(is_wrong & (random.random(N) < 0.6), 0.999, random.random(N))
    labels = Labels(np.arange(N), np.ones(N), np.full(N, np.nan), np.zeros(N, bool))
    tested = Pool.of(labels.rows, np.zeros((N, 1)))
    (finding,) = quality_flag_findings({"zflag": flag}, labels, tested, pit)
    return finding.obstacle


@pytest.mark.parametrize(
    ("flag", "is_wrong", "words"),
    [
        (GRADE, GRADE == 17, "the values 17 of"),
        (np.where(GRADE < 3, np.nan, GRADE), GRADE < 3, "the values nan of"),
        (DECIMAL, GRADE % 10 == 2, "the units digits 2 of"),
        (CONFIDENCE, CONFIDENCE < 0.05, "values up to 0.0"),
    ],
)
def test_a_bad_grade_is_found_among_any_number(flag, is_wrong, words):
    assert words in obstacle(flag, is_wrong)
    assert not obstacle(flag, np.zeros(N, bool))


def test_flags_are_known_by_each_surveys_name_and_past_an_affix():
    flags = "ZQUALITY_deep2 ZWARN_1 zWarning_noqso zflg b.zflag QF NQ QOP CC Q_2 CONFID q_zsp f_z"
    others = "flag_g psf_flag q_gmag ph_qual sersic_q cc_flags mag_z z_err"
    assert list(filter(is_quality_flag, f"{flags} {others}".split())) == flags.split()
