"""Job scripts, the commands of the batch systems, and the ids in their answers."""

import os
import subprocess
from dataclasses import replace
from pathlib import Path

import dask.config
import pytest

from cdesb_dask.cluster.batch import jobs as batch_jobs
from cdesb_dask.cluster.batch.jobs import BatchJobs, CommandError, find_job_id, lifetime
from cdesb_dask.cluster.batch.profile import SYSTEMS, read_profile
from cdesb_dask.errors import InputError

DEPLOY = Path(__file__).parents[3] / "deploy"
DIRECTIVES = {
    "slurm": ("#SBATCH", "-p long", "-A sky", "--cpus-per-task=8", "--mem=15G", "-t 01:00:00"),
    "pbs": ("#PBS", "-q long", "-A sky", "-l select=1:ncpus=8:mem=15GB", "-l walltime=01:00:00"),
    "sge": ("#$", "-q long", "-P sky", "-pe smp 8", "-l mem_free=1908M", "-l h_rt=01:00:00"),
    "lsf": ("#BSUB", "-q long", '-P "sky"', "-n 8", '-R "span[hosts=1]"', "-W 60"),
    "htcondor": ("", "accounting_group = sky", "allowed_execute_duration = 3600", "Queue"),
}


def jobs_of(system, folder, **keys):
    profile = replace(read_profile(DEPLOY / f"{system}.yaml"), **keys)
    return BatchJobs(profile, "tls://127.0.0.1:1", folder)


def executable(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return lambda command, body: executable(tmp_path / command, body)


@pytest.mark.parametrize("system", SYSTEMS)
def test_shipped_profiles_ask_for_what_they_say(system, tmp_path):
    script = jobs_of(system, tmp_path, queue="long", account="sky").script("job0")
    prefix, *directives = DIRECTIVES[system]
    assert {f"{prefix} {line}".strip() for line in directives} <= set(script.splitlines())
    assert "--nthreads 1 " in script
    assert ("--nworkers 8 " in script) == (system != "htcondor")
    assert "--lifetime 3120.0s --lifetime-stagger 180.0s" in script
    assert f"--tls-key {tmp_path}/key.pem" in script


@pytest.mark.parametrize("walltime", [10, 60, 3600, 7 * 86_400])
def test_workers_use_most_of_the_wall_time_and_retire_before_it(walltime):
    seconds, stagger = lifetime(walltime)
    assert 0.6 * walltime < seconds - stagger < seconds + stagger < walltime


def shell_command(system, script):
    if system != "htcondor":
        return script
    line = next(line for line in script.splitlines() if line.startswith("Arguments"))
    quoted = line.removeprefix("Arguments = \"-c '").removesuffix("'\"")
    return quoted.replace("''", "'").replace('""', '"')


@pytest.mark.parametrize("system", SYSTEMS)
def test_paths_stay_text_and_the_prologue_is_shell(system, tmp_path, monkeypatch):
    expansion = "" if system == "htcondor" else "$(touch run)"
    folder = tmp_path / f'it\'s a "folder"; `touch run` {expansion}'
    folder.mkdir()
    monkeypatch.chdir(folder)
    python = executable(folder / "python", 'printf "%s\\n" "$PWD" "$SUM $OMP_NUM_THREADS" "$@"')
    (folder / "prologue.sh").write_text("export SUM=$((1 + 2)) OMP_NUM_THREADS=64")
    jobs = jobs_of(system, folder, python=python)
    command = shell_command(system, jobs.script("job0"))
    subprocess.run(["bash", "-c", command], cwd=tmp_path, check=True)
    said = (folder / "job0.log").read_text().splitlines()
    assert said[:2] == [str(folder), "3 1"]
    assert said[said.index("--tls-key") + 1] == str(folder / "key.pem")
    assert jobs.ended() == {"job0"}
    assert not list(tmp_path.rglob("run"))


@pytest.mark.parametrize(("system", "name"), [("sge", "a\n#$ -q b"), ("htcondor", "$(Cluster)")])
def test_paths_that_quotes_cannot_protect_are_refused(system, name, tmp_path):
    with pytest.raises(InputError, match="cannot hold"):
        jobs_of(system, tmp_path / name).script("job0")


@pytest.mark.parametrize(
    ("system", "command", "body", "job_id"),
    [
        ("slurm", "sbatch", 'grep -q "#SBATCH" "$1" && echo Submitted batch job 12', "12"),
        ("pbs", "qsub", 'grep -q "#PBS" "$1" && echo 12.server1', "12"),
        ("sge", "qsub", 'grep -q h_rt "$1" && echo Your job 12 has been submitted', "12"),
        ("lsf", "bsub", 'grep -q "#BSUB" && echo "Job <12> is submitted to queue <q1>."', "12"),
        ("htcondor", "condor_submit", '[ $1 = -terse -a -f "$2" ] && echo 12.0 - 12.0', "12.0"),
    ],
)
def test_submitting_gives_the_job_id(system, command, body, job_id, install, tmp_path):
    install(command, f"echo Welcome to Stampede3, release 2.1; {body}")
    assert jobs_of(system, tmp_path).submit("job0") == job_id


def test_a_job_on_another_cluster_is_cancelled_there(install, tmp_path):
    install("scancel", f'echo "$@" >> {tmp_path}/cancelled')
    install("squeue", "true")
    jobs = jobs_of("slurm", tmp_path)
    assert jobs.vanished(["1", "2;north"]) == {"1"}
    jobs.cancel(["1", "2;north", "3"])
    assert (tmp_path / "cancelled").read_text() == "1 3\n--clusters=north 2\n"


def test_a_silent_submit_command_is_given_up(install, tmp_path, monkeypatch):
    install("sbatch", "exec sleep 10")
    monkeypatch.setattr(batch_jobs, "_COMMAND_SECONDS", 0.1)
    with pytest.raises(CommandError, match="no answer"):
        jobs_of("slurm", tmp_path).submit("job0")


@pytest.mark.parametrize(("body", "vanished"), [("echo 1; echo 22", {"2"}), ("exit 1", set())])
def test_jobs_vanish_only_when_squeue_says_so(body, vanished, install, tmp_path):
    install("squeue", body)
    assert jobs_of("slurm", tmp_path).vanished(["1", "2"]) == vanished


BANNER = """\
-----------------------------------------
   Welcome to the Stampede3 Supercomputer
--> Verifying valid submit host (login4)...OK
3 days until maintenance; version 10.2 is installed
Your job 77 from yesterday used 12.5 hours. Job <78> is pending.
"""
ANSWERS = [
    ("slurm", "Submitted batch job 519605", "519605"),
    ("slurm", "2026\nSubmitted batch job 519605\n404", "519605"),
    ("slurm", "\x1b[0m519605\r", "519605"),
    ("slurm", "Submitted batch job 519605 on cluster north2", "519605;north2"),
    ("slurm", "519605;north2", "519605;north2"),
    ("pbs", "2026\n519605.pbs-01.example.org\n1.5", "519605"),
    ("pbs", "519605", "519605"),
    ("sge", 'Your job 519605 ("cdesb-worker") has been submitted\n2026', "519605"),
    ("sge", "519605", "519605"),
    ("lsf", "Job <519605> is submitted to default queue <q1>.", "519605"),
    ("htcondor", "519605.0 - 519605.0", "519605.0"),
    ("htcondor", "Submitting job(s).\n1 job(s) submitted to cluster 519605.", "519605"),
]


@pytest.mark.parametrize(("system", "answer", "job_id"), ANSWERS)
def test_a_banner_does_not_hide_the_id(system, answer, job_id):
    for text in (answer, f"{BANNER}{answer}\n", f"{answer}\n{BANNER}"):
        assert find_job_id(system, text) == job_id


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("answer", ["", BANNER, "2026\n519605"])
def test_no_id_is_guessed(system, answer):
    assert find_job_id(system, answer) is None


# ---- A site's own settings ----


def script_at_site(jobs, settings):
    jobs.script("job0")  # dask-jobqueue loads its defaults when it is first used
    prefix = f"jobqueue.{jobs.profile.system}"
    with dask.config.set({f"{prefix}.{key}": value for key, value in settings.items()}):
        return jobs.script("job0")


@pytest.mark.parametrize("system", SYSTEMS)
def test_no_setting_of_jobqueue_overrides_a_profile(system, tmp_path):
    jobs = jobs_of(system, tmp_path, queue="long", account="sky")
    expected = jobs.script("job0")
    keys = {*dask.config.get(f"jobqueue.{system}"), "header-skip", "project"}
    assert len(keys) > 15
    for key in keys - {"local-directory", "lsf-units"}:
        for value in (1, str(tmp_path / "other"), ["-"]):
            assert script_at_site(jobs, {key: value}) == expected, key
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_a_site_gives_the_queue_and_account_only_if_the_profile_does_not(system, tmp_path):
    site = {"queue": "long", "account" if system in ("slurm", "pbs") else "project": "sky"}
    prefix, queue, account, *_ = DIRECTIVES[system]
    lines = script_at_site(jobs_of(system, tmp_path), site).splitlines()
    assert {f"{prefix} {queue}", f"{prefix} {account}"} <= set(lines)
    directives = queue.replace("long", "short"), account.replace("sky", "sea")
    jobs = jobs_of(system, tmp_path, directives=directives)
    assert script_at_site(jobs, site) == jobs.script("job0")


def test_what_describes_the_site_is_used(tmp_path):
    site = {"lsf-units": "gb", "local-directory": "/scratch"}
    script = script_at_site(jobs_of("lsf", tmp_path), site)
    assert "#BSUB -M 16\n" in script
    assert "--local-directory /scratch " in script


def test_sbatch_sees_no_variable_that_overrides_the_profile(install, tmp_path, monkeypatch):
    for name in ("TIMELIMIT", "MEM_PER_CPU", "PARTITION", "QOS", "ACCOUNT", "RESERVATION"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    install("sbatch", f"env > {tmp_path}/seen; echo 7")
    jobs_of("slurm", tmp_path, queue="long", directives=("--qos=high",)).submit("job0")
    seen = {line for line in (tmp_path / "seen").read_text().split() if line.startswith("SBATCH_")}
    assert seen == {"SBATCH_ACCOUNT=1", "SBATCH_RESERVATION=1"}
