"""A steadier teacher, for a student that could not follow the first.

Where labeled galaxies are few, the teacher's networks disagree, and their mean has a peak for each
of them. Those peaks are chance. A student smooths them over, and its check counts that against it.
More networks average them away, which brings the teacher nearer to the truth as well.
"""

from dataclasses import replace

import numpy as np

from cdesb_dask.density import DensityEstimator
from cdesb_dask.density.mdn import MixtureNetworks
from cdesb_dask.model import Model
from cdesb_dask.training.trainer import Trainer

# Four times the usual number, for a quarter of the variance that is due to their seeds.
_N_NETWORKS = 16


def with_more_networks(teacher: Model, trainer: Trainer) -> Model:
    """Return the model with further networks, which are trained just as its first ones were."""

    def enlarged(member: DensityEstimator) -> DensityEstimator:
        if not isinstance(member, MixtureNetworks) or member.n_networks >= _N_NETWORKS:
            return member
        untrained = member.unfitted(
            n_networks=_N_NETWORKS - member.n_networks, seed=member.seed + member.n_networks
        )
        all_rows = np.arange(len(trainer.labeled))
        ((further,),) = trainer.fit([untrained], [all_rows], "Adding networks", final=True)
        assert isinstance(further, MixtureNetworks)
        return member.with_params(n_networks=_N_NETWORKS).join([member, further])

    members = [enlarged(member) for member in teacher.density.members]
    return replace(teacher, density=replace(teacher.density, members=members))
