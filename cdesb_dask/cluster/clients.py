"""Dask clients: starting a local cluster, joining a running one, and reporting a stalled job."""

import asyncio
import json
import logging
import pkgutil
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask.config
import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed import Client, LocalCluster, Nanny, Security, Worker, get_client
from distributed.comm import connect
from distributed.comm.core import FatalCommClosedError
from distributed.system import MEMORY_LIMIT

from cdesb_dask.cluster.dask_executor import DaskExecutor
from cdesb_dask.cluster.processes import start_worker_server
from cdesb_dask.errors import InputError
from cdesb_dask.options.settings import ClusterSettings
from cdesb_dask.version import __version__

_LOOPBACK = "127.0.0.1"
# Those to which Dask gives a level of their own, whatever level a script asks for.
_DASK_LOGGERS = ("distributed", "distributed.client", "distributed.gc")
_LOCAL_SETTINGS: dict[str, list[str]] = {
    # The status pages cost a second of imports, and the progress bars say as much.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}

DASK_SETTINGS = {
    # Dask blames a task for each worker that dies under it, and wall-time limits end many workers.
    "distributed.scheduler.allowed-failures": 20,
    # Dask's monitoring of itself would take several per cent of a core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.deploy.cluster-repr-interval": "60s",
    "distributed.admin.large-graph-warning-threshold": "100MB",
}


class _WithoutDashboard:
    """Starts a worker without its dashboard, which takes a second where Bokeh is installed.

    Dask would start one, since the status pages are given an address to keep them on loopback.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"dashboard": False})


class _PlainNanny(_WithoutDashboard, Nanny):
    pass


class _PlainWorker(_WithoutDashboard, Worker):
    pass


def available_memory() -> int:
    """Return the bytes that this process may still take, within any container's or job's limit."""
    return min(psutil.virtual_memory().available, MEMORY_LIMIT)


@contextmanager
def chosen_cluster(choice: ClusterSettings) -> Iterator[Client]:
    """Make the chosen cluster's client the current one."""
    if choice.scheduler:
        chosen = joined_client(choice.scheduler)
    elif choice.cluster:
        from cdesb_dask.cluster.batch.client import batch_client

        chosen = batch_client(Path(choice.cluster), choice.workers)
    else:
        chosen = local_client(choice.workers)
    with dask.config.set(DASK_SETTINGS), chosen as client:
        yield client


@contextmanager
def dask_executor() -> Iterator[DaskExecutor]:
    """Yield an executor on the current Dask client or, without one, on threads in this process.

    Unlike processes, threads also work in a script that has no `__main__` guard.
    """
    try:
        client = get_client()
    except ValueError:
        client = None
    connection = nullcontext(client) if client else local_client(processes=False)
    with connection as client, watched(client):
        yield DaskExecutor(client)


@contextmanager
def local_client(workers: int | None = None, processes: bool = True) -> Iterator[Client]:
    """Start one single-threaded worker per core, all listening on loopback only.

    Without `processes`, there is one worker in this process, with a thread for each core.
    """
    workers = workers or CPU_COUNT
    start_method = {}
    if processes:
        start_method["distributed.worker.multiprocessing-method"] = start_worker_server()
    with (
        _quiet_dask(),
        dask.config.set(DASK_SETTINGS | _LOCAL_SETTINGS | start_method),
        LocalCluster(
            n_workers=workers if processes else 1,
            threads_per_worker=1 if processes else workers,
            processes=processes,
            worker_class=_PlainNanny if processes else _PlainWorker,
            host=_LOOPBACK if processes else None,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Silence Dask's log, unless the user has asked for its debugging messages.

    `silence_logs` reaches only Dask's own handlers. It has none if a script has set up logging.
    """
    with ExitStack() as levels:
        for logger in map(logging.getLogger, _DASK_LOGGERS):
            if logger.level != logging.DEBUG:
                levels.callback(logger.setLevel, logger.level)
                logger.setLevel(logging.CRITICAL)
        yield


# ---- Joining a cluster that somebody else started, and leaving it running ----

_CONNECT_SECONDS = 5
log = logging.getLogger("cdesb")


@contextmanager
def joined_client(address: str) -> Iterator[Client]:
    """Connect to an address or through a scheduler file. TLS follows Dask's own configuration."""
    if _names_a_file(address):
        address = _read_address(Path(address))
    with _connect(address) as client:
        if workers := client.nthreads():
            _check_versions(client)
            log.info("Joined %s. Workers: %d.", address, len(workers))
        else:
            log.warning("%s has no workers yet. The job waits until one connects.", address)
        yield client


def _names_a_file(address: str) -> bool:
    return "://" not in address and (":" not in address or "/" in address)


def _read_address(file: Path) -> str:
    """Read a scheduler file. Dask could too, but would wait for ever for one that is missing."""
    try:
        return str(json.loads(file.read_bytes())["address"])
    except OSError as error:
        problem = error.strerror
    except (ValueError, KeyError, TypeError):
        problem = "it holds no address"
    raise InputError(
        f"Cannot use {file} as a scheduler file: {problem}. Give --scheduler an address such as "
        "tcp://HOST:8786, or the file that `dask scheduler --scheduler-file` wrote."
    )


def _connect(address: str) -> Client:
    try:
        asyncio.run(_greet(address))
        return Client(address)
    except (OSError, FatalCommClosedError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot join a scheduler at {address}: {str(error).rstrip('.')}. Check the address, "
            "that the scheduler is running and, for TLS, distributed.comm.tls in Dask's settings."
        ) from None


async def _greet(address: str) -> None:
    """Check that a scheduler answers. A Client would wait for ever on a port that is silent."""
    arguments = Security().get_connection_args("client")
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            connection = await connect(address, **arguments)
    except TimeoutError:
        raise OSError(f"no answer in {_CONNECT_SECONDS} seconds") from None
    await connection.close()


def _check_versions(client: Client) -> None:
    """Refuse workers with another version, which would run their own code for our tasks."""
    answers = client.run(pkgutil.resolve_name, "cdesb_dask:__version__", on_error="return")
    for worker, answer in answers.items():
        # Any other error comes from a worker that is just leaving.
        if isinstance(answer, str | ImportError) and answer != __version__:
            raise InputError(
                f"The worker {worker} needs cdesb-dask {__version__}, but reports: {answer}. "
                "Start the scheduler and the workers from the same environment as this command."
            )


# ---- Saying why a job stands still, where Dask itself would wait in silence ----

_LOOK_SECONDS = 5
_REMINDER_SECONDS = 300
_NO_WORKERS = "The cluster has no workers left. The job waits until one connects."


@contextmanager
def watched(client: Client) -> Iterator[None]:
    """Warn, now and then, while tasks wait for workers that are paused or gone."""
    stop = threading.Event()
    had_workers = bool(_workers(client))
    threading.Thread(target=_watch, args=(client, had_workers, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _workers(client: Client) -> dict[str, Any]:
    # Unlike `scheduler_info`, this lists every worker in every version of Dask.
    return client.sync(client.scheduler.identity)["workers"]


def _watch(client: Client, had_workers: bool, stop: threading.Event) -> None:
    was_stalled = False
    quiet_until = 0.0
    while not stop.wait(_LOOK_SECONDS):
        try:
            workers = _workers(client)
        except Exception as error:  # a lost scheduler fails the job's own calls too
            log.debug("%s", error)
            continue
        had_workers |= bool(workers)
        problem = _NO_WORKERS if had_workers and not workers else _paused(workers)
        is_stalled = bool(problem and client.futures) and not stop.is_set()
        # Only on a second look, since a short pause is ordinary.
        if is_stalled and was_stalled and time.monotonic() >= quiet_until:
            log.warning("%s", problem)
            quiet_until = time.monotonic() + _REMINDER_SECONDS
        was_stalled = is_stalled


def _paused(workers: Mapping[str, Any]) -> str | None:
    """Return a warning about workers that Dask has paused, if there are any."""
    paused = [address for address, worker in workers.items() if worker["status"] == "paused"]
    if not paused:
        return None
    limit = format_bytes(workers[paused[0]]["memory_limit"] or 0)
    return (
        f"Dask has paused {len(paused)} of {len(workers)} workers for lack of memory, such as "
        f"{paused[0]} with a limit of {limit}. They may never resume, and the job may wait for "
        "them. Restart them with a higher --memory-limit, or with 0 for none; the job then goes on."
    )
