import numpy as np
import pytest
import qp
import structlog
from rail.core.data import QPHandle, TableHandle

from cdesb_dask import InputError, PhotoZ
from cdesb_dask.rail import CDESBEstimator, CDESBInformer, CDESBSummarizer

EDGES = [0, 0.35, 1.2]


@pytest.fixture
def densities(survey):
    stage = CDESBEstimator.make_stage(
        name="pz", model=survey.model, chunk_size=150, **survey.shared
    )
    return stage.estimate(TableHandle("test", path=survey.test))


def summarizer(survey, **options):
    return CDESBSummarizer.make_stage(model=survey.model, nzbins=61, n_samples=20, **options)


@pytest.mark.parametrize("chunk_size", [100, 10_000])  # the first leaves one galaxy for the last
def test_the_bins_are_those_of_photoz(survey, densities, chunk_size):
    expected = survey.model.nz(survey.unlabeled, z_bins=EDGES, realizations=20)
    for given in (densities, QPHandle("pz", path=densities.path), qp.read(densities.path)):
        stage = summarizer(survey, z_bins=EDGES, chunk_size=chunk_size)
        realizations = qp.read(stage.summarize(given).path)
        best = qp.read(stage.get_handle("single_NZ").path)
        np.testing.assert_allclose(best.objdata["yvals"], expected["nz"], atol=2e-3)
        assert best.ancil["n_objects"].ravel().tolist() == expected["count"].values.tolist()
        ancil = {name: values.ravel() for name, values in realizations.ancil.items()}
        drawn = expected["realizations"].values[ancil["i_realization"], ancil["bin_idx"]]
        np.testing.assert_allclose(realizations.objdata["yvals"], drawn, atol=5e-3)


def test_by_default_the_whole_ensemble_is_one_bin(survey, densities):
    outputs = summarizer(survey, output_mode="return", seed=3).summarize(densities)
    assert (outputs["single_NZ"].data.npdf, outputs["output"].data.npdf) == (1, 20)
    other = summarizer(survey, output_mode="return", seed=4).summarize(densities)
    assert not np.allclose(other["output"].data.mean(), outputs["output"].data.mean())


def test_what_cannot_be_summarized_is_refused(survey, densities):
    foreign = qp.Ensemble(qp.interp, data={"xvals": np.arange(3.0), "yvals": np.ones((4, 3))})
    with pytest.raises(InputError, match="output of CDESBEstimator"):
        summarizer(survey).summarize(foreign)
    with pytest.raises(InputError, match=r"Bin 1 .* is empty"):
        summarizer(survey, z_bins=[0, 1.19, 1.2]).summarize(densities)


def test_the_informer_logs_the_verdict_once(survey, caplog):
    caplog.set_level("INFO", "cdesb")
    stage = CDESBInformer.make_stage(unlabeled=survey.test, **survey.informing)
    with structlog.testing.capture_logs() as logged:
        model = stage.inform(TableHandle("train", path=survey.train)).data
    (entry,) = (entry for entry in logged if "verdict is" in entry["event"])
    assert model.verdict_["headline"] in entry["event"]
    assert entry["log_level"] == "warning"  # 600 labeled galaxies are too few to hold
    assert model.verdict_["headline"] not in caplog.text


def test_photoz_logs_the_verdict_once(survey, quick, caplog):
    caplog.set_level("INFO", "cdesb")
    headline = PhotoZ(**quick).fit(survey.labeled, survey.unlabeled).verdict_["headline"]
    levels = [record.levelname for record in caplog.records if headline in record.message]
    assert levels == ["WARNING"]


def test_the_densities_of_another_model_are_refused(survey, densities, small_job):
    with pytest.raises(InputError, match="from another model"):
        CDESBSummarizer.make_stage(model=str(small_job.model)).summarize(densities)
