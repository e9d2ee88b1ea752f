"""What every local worker needs, loaded once by the server from which they are forked.

The server can only be told to import a module, so this is a module of its own. It must start no
thread, since a fork does not copy threads.
"""

import gc
import importlib

gc.disable()  # imports make no garbage, but set off many collections

import numpy as np  # noqa: E402

from cdesb_dask.numerics.grid import normalize  # noqa: E402

importlib.import_module("cdesb_dask.jobs.predict")
importlib.import_module("cdesb_dask.cluster.clients")
importlib.import_module("pandas")  # each worker would, only to tell the scheduler its version
normalize(np.ones((1, 2), np.float32), np.arange(2.0))  # numba sets itself up on its first call

gc.freeze()
gc.enable()
