"""The process from which local workers are forked, so that they pay for imports only once.

This module loads nothing heavy: the server gets ready while the driver is still importing.
"""

import multiprocessing.forkserver
import os

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def start_worker_server() -> str:
    """Start the server, unless it runs already. Return the method by which to start workers."""
    # There is a worker on every core, so threads within libraries would only fight each other.
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    multiprocessing.forkserver.set_forkserver_preload(["cdesb_dask.cluster.worker_preload"])
    try:
        multiprocessing.forkserver.ensure_running()
    except OSError:
        # It needs a socket in $TMPDIR, whose path may be too long for one (about 75 characters).
        return "spawn"
    return "forkserver"
