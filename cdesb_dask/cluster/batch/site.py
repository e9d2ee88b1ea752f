"""Which of a site's own settings may reach a worker job. Whatever a profile says comes first."""

import functools
import os
import re
from importlib import resources
from typing import Any

import dask.config
import yaml

from cdesb_dask.cluster.batch.profile import Profile

# These describe the site, and ask for nothing: a worker's scratch folder, and LSF's unit of memory.
_DESCRIPTIONS = "local-directory", "lsf-units"
# The flags with which a directive chooses the queue, and the account.
_FLAGS = {
    "slurm": ("-p|--partition", "-A|--account"),
    "pbs": ("-q", "-A"),
    "sge": ("-q", "-P"),
    "lsf": ("-q", "-P"),
}
# sbatch lets these variables override a script's header. The last two would make one job into
# many, or hold sbatch until the job ends.
_OVERRIDES = re.compile(r"SBATCH_(TIMELIMIT|MEM_PER_\w+|JOB_NAME|OUTPUT|REQUEUE|ARRAY_INX|WAIT)")


def jobqueue_settings(profile: Profile) -> dict[str, Any]:
    """Return the section from which dask-jobqueue is to fill the arguments that it is not given.

    It has that library's own defaults, and of the site's jobqueue.yaml only what is harmless.
    """
    kept = list(_DESCRIPTIONS)
    names_queue, names_account = _names_queue_and_account(profile)
    if not names_queue:
        kept.append("queue")
    if not names_account:
        kept += ["account", "project"]
    of_site = {key: dask.config.get(f"jobqueue.{profile.system}.{key}", None) for key in kept}
    return _library_defaults()[profile.system] | of_site


def submission_environment(profile: Profile) -> dict[str, str]:
    """Return our environment, less the variables that would override the profile."""
    named = zip(
        ("SBATCH_PARTITION", "SBATCH_ACCOUNT"), _names_queue_and_account(profile), strict=True
    )
    overruled = {variable for variable, is_named in named if is_named}
    # Most other variables are named after their flag, as SBATCH_QOS is after --qos.
    flags = re.findall(r"(?<!\S)--([\w-]+)", " ".join(profile.directives))
    overruled |= {"SBATCH_" + flag.upper().replace("-", "_") for flag in flags}
    return {
        name: value
        for name, value in os.environ.items()
        if name not in overruled and not _OVERRIDES.fullmatch(name)
    }


def _names_queue_and_account(profile: Profile) -> tuple[bool, bool]:
    if profile.system not in _FLAGS:
        return True, True  # dask-jobqueue has neither for HTCondor
    directives = " ".join(profile.directives)
    queue, account = (re.search(rf"(?<!\S)({flag})", directives) for flag in _FLAGS[profile.system])
    return bool(profile.queue or queue), bool(profile.account or account)


@functools.cache
def _library_defaults() -> dict[str, dict[str, Any]]:
    packaged = resources.files("dask_jobqueue") / "jobqueue.yaml"
    return yaml.safe_load(packaged.read_text(encoding="utf-8"))["jobqueue"]
