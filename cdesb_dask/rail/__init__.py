"""Stages for RAIL, which take the place of FlexZBoost's. They need the extra `rail`."""

try:
    from rail.estimation import estimator as _  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"cdesb_dask.rail needs the extra rail ({error}): pip install 'cdesb-dask[rail]'.",
        name=error.name,
    ) from None

from cdesb_dask.rail.estimator import CDESBEstimator
from cdesb_dask.rail.informer import CDESBInformer
from cdesb_dask.rail.summarizer import CDESBSummarizer

__all__ = ["CDESBEstimator", "CDESBInformer", "CDESBSummarizer"]
