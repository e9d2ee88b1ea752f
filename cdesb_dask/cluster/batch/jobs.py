"""Worker jobs: their scripts, from dask-jobqueue, and the commands that submit and cancel them."""

import functools
import logging
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config

from cdesb_dask.cluster.batch.profile import Profile
from cdesb_dask.cluster.batch.site import jobqueue_settings, submission_environment
from cdesb_dask.errors import InputError

# In the cluster's private folder.
KEY_FILE = "key.pem"
CERTIFICATE_FILE = "certificate.pem"
_PROLOGUE_FILE = "prologue.sh"

_JOB_NAME = "cdesb-worker"
_CONFIG_NAME = "cdesb"  # our section of Dask's configuration, under jobqueue
_COMMAND_SECONDS = 120
_CONNECT_SECONDS = 120
_LOG_LINES = 12
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
}
log = logging.getLogger("cdesb")


@functools.cache
def _job_types() -> dict[str, Any]:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        import cryptography  # noqa: F401
        from dask_jobqueue import htcondor, lsf, pbs, sge, slurm
    except ImportError:
        raise InputError("--cluster needs the extra hpc: pip install 'cdesb-dask[hpc]'.") from None
    finally:
        # Importing dask-jobqueue makes Ctrl-C exit silently, and with the code for success.
        signal.signal(signal.SIGINT, on_interrupt)

    class BashCondorJob(htcondor.HTCondorJob):
        executable = "/bin/bash"

    return {
        "slurm": slurm.SLURMJob,
        "pbs": pbs.PBSJob,
        "sge": sge.SGEJob,
        "lsf": lsf.LSFJob,
        "htcondor": BashCondorJob,
    }


class CommandError(Exception):
    """A command of the batch system failed, or gave no answer."""


def check_commands(system: str) -> None:
    for command in _job_types()[system].submit_command, _job_types()[system].cancel_command:
        if not shutil.which(command):
            raise InputError(
                f"The profile is for {system}, but {command} is not on the PATH. "
                "Run this on a machine that can submit jobs."
            )


def lifetime(walltime: int) -> tuple[float, float]:
    """Return when workers retire, and by how much that varies either way, in seconds.

    The margin before the wall time allows for starting up and for handing results over. The stagger
    keeps workers from retiring together, so that some remain to take those results.
    """
    margin = min(walltime / 4, 300)
    stagger = min(walltime / 20, 300)
    return walltime - margin - stagger, stagger


@dataclass(frozen=True)
class BatchJobs:
    """Writes, submits and cancels the worker jobs of one cluster.

    We give each job a name, and its workers are called NAME, or NAME-0, NAME-1 and so on. The batch
    system's commands are run here, because dask-jobqueue would give them no time limit.

    scheduler: the address to which workers connect. folder: the cluster's private folder.
    """

    profile: Profile
    scheduler: str
    folder: Path

    def script(self, name: str) -> str:
        return self._job(name).job_script()

    def submit(self, name: str) -> str:
        """Return the batch system's id of the new job."""
        job = self._job(name)
        prologue = self.folder / _PROLOGUE_FILE
        if not prologue.exists():
            prologue.write_text(f"{self.profile.shell_prologue}\n")
        script = job.job_script()
        file = self.folder / "job.sh"
        file.write_text(script)
        command = shlex.split(job.submit_command)
        environment = submission_environment(self.profile)
        if self.profile.system == "lsf":  # bsub reads directives only from its standard input
            answer = _call(command, script, environment)
        else:
            answer = _call([*command, str(file)], environment=environment)
        if not (job_id := find_job_id(self.profile.system, answer)):
            raise CommandError(
                f"{command[0]} gave no job id that is beyond doubt. If it has queued a job "
                f"{_JOB_NAME}, cancel that. It said: {answer.strip()}"
            )
        return job_id

    def cancel(self, ids: Collection[str]) -> None:
        by_cluster = defaultdict(list)
        for number, _, cluster in (job_id.partition(";") for job_id in ids):
            by_cluster[cluster].append(number)
        for cluster, numbers in by_cluster.items():
            where = [f"--clusters={cluster}"] if cluster else []
            try:
                _call([_job_types()[self.profile.system].cancel_command, *where, *numbers])
            except CommandError as error:
                # Usually a job had ended already. Any other ends once the scheduler is gone.
                log.debug("%s", error)

    def ended(self) -> set[str]:
        """Return the names of the jobs whose scripts have left their mark on exit."""
        return {mark.stem for mark in self.folder.glob("*.ended")}

    def vanished(self, ids: Collection[str]) -> set[str]:
        """Return the jobs that the batch system no longer lists. Only the local Slurm is asked."""
        ids = [job_id for job_id in ids if ";" not in job_id]
        if self.profile.system != "slurm" or not ids:
            return set()
        try:
            listed = _call(
                ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
            )
        except CommandError:
            return set()
        return set(ids) - set(listed.split())

    def last_words(self, name: str) -> str:
        """Return the end of a job's log, as a sentence for an error message."""
        try:
            lines = self._log(name).read_text(errors="replace").splitlines()
        except OSError:
            return f"It left no log. Was it cancelled, or can it not write to {self._log(name)}?"
        return "\n".join(["Its log ends:", *lines[-_LOG_LINES:]])

    def _job(self, name: str) -> Any:
        profile = self.profile
        mark = self._quoted(self.folder / f"{name}.ended")
        steps = [
            f"trap {shlex.quote(f'touch {mark}')} EXIT",
            f"exec >> {self._quoted(self._log(name))} 2>&1",
            f"cd {self._quoted(Path.cwd())}",
            f". {self._quoted(self.folder / _PROLOGUE_FILE)}",
            "export "
            + " ".join(f"{key}={shlex.quote(value)}" for key, value in _ENVIRONMENT.items()),
        ]
        job_type = _job_types()[profile.system]
        with dask.config.set({f"jobqueue.{_CONFIG_NAME}": jobqueue_settings(profile)}):
            return job_type(
                self.scheduler,
                config_name=_CONFIG_NAME,
                name=name,
                job_name=_JOB_NAME,
                cores=profile.cores,
                processes=profile.cores,
                memory=profile.memory,
                python=self._quoted(profile.python),
                interface=profile.interface,
                death_timeout=_CONNECT_SECONDS,
                job_script_prologue=steps,
                worker_extra_args=self._worker_arguments(),
                **_request(profile),
            )

    def _worker_arguments(self) -> list[str]:
        seconds, stagger = lifetime(self.profile.walltime)
        arguments = [
            f"--lifetime {seconds:.1f}s --lifetime-stagger {stagger:.1f}s",
            "--no-dashboard --dashboard-address 127.0.0.1:0",
            # Near its own limit Dask pauses a worker, and with nothing to spill it never resumes.
            "--memory-limit 0",
        ]
        if self.profile.tls:
            key, cert = (self._quoted(self.folder / name) for name in (KEY_FILE, CERTIFICATE_FILE))
            arguments.append(
                f"--protocol tls --tls-ca-file {cert} --tls-cert {cert} --tls-key {key}"
            )
        return arguments

    def _quoted(self, path: Path) -> str:
        # Within quotes, a new line can still start a directive, and HTCondor still expands $(…).
        refused = r"[\n\r$]" if self.profile.system == "htcondor" else r"[\n\r]"
        if character := re.search(refused, str(path)):
            raise InputError(f"A job script cannot hold the {character[0]!r} in {str(path)!r}.")
        return shlex.quote(str(path))

    def _log(self, name: str) -> Path:
        if self.profile.log_folder is None:
            return self.folder / f"{name}.log"
        return self.profile.log_folder.absolute() / f"{self.folder.name.lstrip('.')}-{name}.log"


def _request(profile: Profile) -> dict[str, Any]:
    """Put the profile in one system's terms. Its own logs are off, since the script keeps one."""
    minutes, seconds = divmod(profile.walltime, 60)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    request: dict[str, Any] = {"queue": profile.queue, "walltime": clock}
    directives = ["-o /dev/null"]
    match profile.system:
        case "slurm":
            request["account"] = profile.account
            directives.append("--no-requeue")  # we replace lost jobs ourselves
        case "pbs":
            request["account"] = profile.account
            directives += ["-j oe", "-r n", "-S /bin/bash"]
        case "sge":
            per_slot = math.ceil(profile.memory / profile.cores / 2**20)
            request |= {"project": profile.account, "resource_spec": f"mem_free={per_slot}M"}
            directives += ["-r n", "-S /bin/bash"]
        case "lsf":
            request |= {"project": profile.account, "walltime": math.ceil(profile.walltime / 60)}
        case "htcondor":
            return _condor_request(profile)
    return request | {"job_extra_directives": [*directives, *profile.directives]}


def _condor_request(profile: Profile) -> dict[str, Any]:
    directives = {
        "should_transfer_files": "NO",
        "transfer_executable": "False",
        "allowed_execute_duration": str(profile.walltime),
    }
    if profile.account:
        directives["accounting_group"] = profile.account
    for line in profile.directives:
        name, _, value = line.partition("=")
        directives[name.strip()] = value.strip()
    return {"disk": "1GB", "job_extra_directives": directives, "submit_command_extra": ["-terse"]}


def _call(
    command: list[str], standard_input: str = "", environment: Mapping[str, str] = os.environ
) -> str:
    try:
        # In its own session, Ctrl-C cannot cut a submission short before we learn the job's id.
        process = subprocess.run(
            command,
            input=standard_input,
            # A user's default filters would hide our jobs from squeue.
            env={
                name: value for name, value in environment.items() if not name.startswith("SQUEUE_")
            },
            capture_output=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise CommandError(f"{command[0]} gave no answer in {_COMMAND_SECONDS} seconds.") from None
    except OSError as error:
        raise CommandError(f"{command[0]}: {error.strerror}") from None
    if process.returncode:
        said = (process.stderr + process.stdout).strip()
        raise CommandError(said or f"{command[0]} exited with {process.returncode}.")
    return process.stdout


# ---- Finding a job's id in the output of a submit command, which may have a site's banner ----

# For each system, the forms of its answer, from the least to the most easily mistaken.
_ANSWERS = {
    "slurm": (
        r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>\S+))?",
        r"^(?P<id>\d+)(?:;(?P<cluster>\S+))?$",
    ),
    "pbs": (r"^(?P<id>\d+)\.[A-Za-z][\w.:@-]*$", r"^(?P<id>\d+)(?:\.[\w.:@-]+)?$"),
    "sge": (r"Your job (?P<id>\d+) .*has been submitted", r"^(?P<id>\d+)$"),
    "lsf": (r"Job <(?P<id>\d+)> is submitted",),
    "htcondor": (r"^(?P<id>\d+\.\d+) - \d+\.\d+$", r"submitted to cluster (?P<id>\d+)\."),
}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")


def find_job_id(system: str, answer: str) -> str | None:
    """Return the job's id, or None if it is in doubt: a wrong id would cancel another job.

    The id of a job that Slurm sent to a named cluster is ID;CLUSTER.
    """
    lines = [line.strip() for line in _COLOUR.sub("", answer).splitlines()]
    for form in _ANSWERS[system]:
        matches = filter(None, (re.search(form, line) for line in lines))
        if ids := {";".join(filter(None, match.groups())) for match in matches}:
            return ids.pop() if len(ids) == 1 else None
    return None
