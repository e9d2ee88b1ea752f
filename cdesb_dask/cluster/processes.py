"""Setting up the processes that run tasks: how local workers start, and how they keep memory.

Local workers are forked from a server process, which has imported `worker_preload`, so the imports
are paid for only once. This module itself imports nothing heavy, so that the driver can start that
server first, and do its own imports while the server gets ready.
"""

import ctypes
import multiprocessing.forkserver
import os
import platform

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The numbers of mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def start_worker_server(will_fit: bool = True) -> str:
    """Start the server, unless it runs already. Return the method by which to start workers.

    Without `will_fit` it leaves out the modules that only a fit needs, and is ready sooner.
    """
    # There is a worker on every core, so threads within libraries would only fight each other.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    modules = ["cdesb_dask.cluster.worker_preload", *(["cdesb_dask.jobs.run"] if will_fit else [])]
    multiprocessing.forkserver.set_forkserver_preload(modules)
    try:
        multiprocessing.forkserver.ensure_running()
    except OSError:
        # It needs a socket in $TMPDIR, whose path may be too long for one (about 75 characters).
        return "spawn"
    return "forkserver"


def keep_freed_memory() -> None:
    """Have malloc keep freed memory, or each block of densities would get new pages, slowly."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
