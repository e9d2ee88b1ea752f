"""The executor that runs tasks on dask.distributed.

Only a bounded number of tasks, a *wave*, is with the scheduler at a time, so that its memory does
not grow with the catalogue. The input that a stage's tasks share is unpickled once per worker.

The scheduler handles one task at a time, in s seconds each. If n items of c seconds are cut into T
tasks, the scheduler takes T s, and a worker n c / T for its task. The sum of the two is least at
T = √(n c / s), so that is the number of tasks for items whose cost is known. The scheduler's share
of all the work is then √(s / n c): the larger the job, the smaller.
"""

import functools
import itertools
import math
import multiprocessing
import operator
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, as_completed
from threadpoolctl import ThreadpoolController

from cdesb_dask.cluster.processes import keep_freed_memory
from cdesb_dask.numerics.executor import (
    Advance,
    Executor,
    Result,
    Task,
    row_blocks,
    unwatched,
    watcher,
)

_MAX_EMBEDDED_BYTES = 50_000
_TASKS_PER_THREAD = 4
_MIN_WAVE = 32  # also what an adaptive cluster sees before it has any workers
_SUM_WAVE = 2048  # tasks in one tree of additions
_SCHEDULER_SECONDS = 0.003  # s above, as scripts/benchmarks/scale.py measures it
_PROGRESS_SECONDS = 0.25  # between two looks at which tasks of a sum are done
_FAN_IN = 16  # results that one node of that tree adds up


_UNPACKING = threading.Lock()
_Submit = Callable[[Sequence[Sequence[Any]]], list[Future]]


def count_tasks(n_items: int, seconds: float, n_threads: int) -> int:
    """Return the number of tasks into which to cut items of `seconds` each."""
    best = math.sqrt(n_items * seconds / _SCHEDULER_SECONDS)
    # A last round in which most of the cores are idle would take as long as any other.
    # A round that would be three quarters full is filled, and any other is left out.
    n_rounds = math.floor(best / n_threads + 0.25) if n_threads else 0
    return min(n_rounds * n_threads or math.ceil(best), n_items)


class _Listed:
    """A task whose result is put in a list, so that adding the results joins them."""

    def __init__(self, task: Task[Any]) -> None:
        self.task = task
        self.__name__ = task.__name__

    def __call__(self, shared: Any, item: Any) -> list[Any]:
        return [self.task(shared, item)]


@dataclass(frozen=True)
class _Parcel:
    """A task and its shared input, pickled. `content` is the bytes if few, or else their file.

    A large input, such as a model, would overload the scheduler if it went with every task. With
    Dask's `scatter` it would be lost when its worker dies.
    """

    key: str
    content: bytes | Path = field(compare=False, repr=False)


class DaskExecutor(Executor):
    """Runs tasks on the workers of a Dask client.

    `scratch` is a folder that the workers can read. Without one, inputs go with every task.
    """

    def __init__(self, client: Client, scratch: Path | None = None) -> None:
        self.client = client
        self.scratch = scratch
        self.watcher = watcher.get()
        self._abandoned = threading.Event()

    def with_scratch(self, folder: Path) -> "DaskExecutor":
        return DaskExecutor(self.client, folder)

    def completed(
        self, task: Task[Result], shared: Any, items: Sequence[Any], label: str = ""
    ) -> Iterator[tuple[int, Result]]:
        waiting = enumerate(items)
        running = as_completed(loop=self.client.loop)
        with self._stage(task, shared, label, len(items)) as (submit, advance):
            positions: dict[Future, int] = {}

            def top_up() -> None:
                n_free = max(wave - len(positions), 0)
                for position, item in itertools.islice(waiting, n_free):
                    (future,) = submit([[item]])
                    positions[future] = position
                    running.add(future)

            wave = self._wave() if len(items) > _MIN_WAVE else _MIN_WAVE
            top_up()
            try:
                for count, future in enumerate(running, 1):
                    result = future.result()
                    position = positions.pop(future)
                    if count % _MIN_WAVE == 0:  # the cluster may have grown or shrunk
                        wave = self._wave()
                    top_up()
                    advance(1)
                    yield position, result
            finally:
                self.client.cancel(list(positions))

    def map(
        self,
        task: Task[Result],
        shared: Any,
        items: Sequence[Any],
        label: str = "",
        seconds: float = 0,
    ) -> list[Result]:
        if not (seconds and items):
            return super().map(task, shared, items, label)
        return self.sum(_Listed(task), shared, items, label, seconds)

    def sum(
        self,
        task: Task[Result],
        shared: Any,
        items: Sequence[Any],
        label: str = "",
        seconds: float = 0,
    ) -> Result:
        n_tasks = len(items)
        if seconds and n_tasks > 1:
            n_tasks = count_tasks(len(items), seconds, self._n_threads())
        edges = [len(items) * number // n_tasks for number in range(n_tasks + 1)]
        bundles = [items[start:stop] for start, stop in itertools.pairwise(edges)]
        totals: list[Result] = []
        with self._stage(task, shared, label, len(items)) as (submit, advance):
            for wave in row_blocks(n_tasks, _SUM_WAVE):
                totals = [_add_all([*totals, self._sum_of_wave(submit, bundles[wave], advance)])]
        return totals[0]

    def _sum_of_wave(
        self, submit: _Submit, bundles: Sequence[Sequence[Any]], advance: Advance
    ) -> Any:
        """Add up the bundles' results on the workers, in a tree whose order is fixed."""
        level = submit(bundles)
        # A result is let go once its task is done, so that it lives only until it has been added.
        unfinished = dict(zip(level, map(len, bundles), strict=True))
        try:
            while len(level) > 1:
                branches = [level[branch] for branch in row_blocks(len(level), _FAN_IN)]
                level = self.client.map(_add_all, branches, pure=False, priority=1)
                del branches
            # A callback for every task would cost the driver more than all its other work on it.
            is_summed = threading.Event()
            level[0].add_done_callback(lambda _: is_summed.set())
            while not (level[0].done() or is_summed.wait(_PROGRESS_SECONDS)):
                advance(sum(map(unfinished.pop, [task for task in unfinished if task.done()])))
            total = level[0].result()
            advance(sum(unfinished.values()))
            return total
        except BaseException:
            # Cancelling would trip the scheduler over the sums in between, which nobody holds.
            for future in (*level, *unfinished):
                future.release()
            raise

    def together(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        threads = ThreadPoolExecutor(len(jobs))
        try:
            started = [threads.submit(job) for job in jobs]
            return [future.result() for future in started]
        except BaseException:
            self._abandoned.set()
            raise
        finally:
            threads.shutdown(wait=False)

    def _wave(self) -> int:
        """Return how many tasks may be with the scheduler at once."""
        return max(_MIN_WAVE, _TASKS_PER_THREAD * self._n_threads())

    def _n_threads(self) -> int:
        return sum(self.client.nthreads().values())

    @contextmanager
    def _stage(
        self, task: Task[Any], shared: Any, label: str, n_tasks: int
    ) -> Iterator[tuple[_Submit, Advance]]:
        """Yield a function that submits bundles of items, and one that advances the progress."""
        if self._abandoned.is_set():
            raise RuntimeError("another part of this job has failed")
        key = uuid.uuid4().hex
        pickled = cloudpickle.dumps((task, shared))
        file = None
        if self.scratch and len(pickled) > _MAX_EMBEDDED_BYTES:
            file = self.scratch / f"{key}.parcel"
            file.write_bytes(pickled)
        parcel = _Parcel(key, file or pickled)
        numbers = itertools.count()
        del pickled

        def submit(bundles: Sequence[Sequence[Any]]) -> list[Future]:
            # In a partial, the items are safe from Dask, which would take lists and dicts apart.
            calls = [functools.partial(_run, parcel, bundle) for bundle in bundles]
            name = f"{task.__name__.strip('_')}-{key}"
            keys = [(name, next(numbers)) for _ in calls]
            return self.client.map(operator.call, calls, key=keys)

        watch = self.watcher if label and n_tasks else unwatched
        try:
            with watch(label, n_tasks) as advance:
                yield submit, advance
        finally:
            if file:
                file.unlink(missing_ok=True)


@functools.lru_cache(maxsize=4)
def _unpack(parcel: _Parcel) -> tuple[Task[Any], Any, ThreadpoolController]:
    if multiprocessing.parent_process():
        keep_freed_memory()
    content = parcel.content
    task, shared = pickle.loads(content if isinstance(content, bytes) else content.read_bytes())
    return task, shared, ThreadpoolController()


def _run(parcel: _Parcel, bundle: Sequence[Any]) -> Any:
    with _UNPACKING:  # or each of a worker's threads would make a copy of its own
        task, shared, libraries = _unpack(parcel)
    # Dask already has a task on every core; BLAS and OpenMP threads would fight them.
    with libraries.limit(limits=1):
        return _add_all(task(shared, item) for item in bundle)


def _add_all(parts: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, parts)
