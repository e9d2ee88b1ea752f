"""How work is mapped, reduced and reported, without saying where it runs.

Statistics are written as `task(shared, item) -> small result`. `SERIAL` runs the tasks in this
process; the cluster's executor runs the same ones on Dask workers.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
Task = Callable[[Any, Any], Result]


class Executor:
    """Runs tasks one after another in this process.

    `task` is a module-level function. `shared` may be large: it reaches each worker once.
    `items` and results should be small. A `label` names the work in a progress bar.

    `seconds` is roughly how long one item takes. If it is given, a cluster may join neighbouring
    items in one task, so that its scheduler keeps up with its workers.
    """

    def with_scratch(self, folder: Path) -> "Executor":
        """Return an executor that may keep files in a folder which every worker can read."""
        return self

    def completed(
        self, task: Task[Result], shared: Any, items: Sequence[Any], label: str = ""
    ) -> Iterator[tuple[int, Result]]:
        """Yield (position in `items`, result) as the tasks finish, in any order."""
        return enumerate(task(shared, item) for item in items)

    def map(
        self,
        task: Task[Result],
        shared: Any,
        items: Sequence[Any],
        label: str = "",
        seconds: float = 0,
    ) -> list[Result]:
        """Return the results in the order of `items`."""
        results = dict(self.completed(task, shared, items, label))
        return [results[position] for position in range(len(items))]

    def sum(
        self,
        task: Task[Result],
        shared: Any,
        items: Sequence[Any],
        label: str = "",
        seconds: float = 0,
    ) -> Result:
        """Add up the results, which support `+`, where they are computed."""
        results = (result for _, result in self.completed(task, shared, items, label))
        return functools.reduce(operator.add, results)

    def together(self, jobs: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run jobs that themselves use this executor, and return their results in order.

        A parallel executor runs them concurrently, so that workers have tasks from one job while
        another is busy in the client.
        """
        return [job() for job in jobs]


SERIAL = Executor()
READING_SECONDS = 2e-7  # roughly, to read and check the few columns of one row


def block_seconds(blocks: Sequence[slice], row_seconds: float) -> float:
    """Return roughly how long one of these blocks of rows takes, opening its files included."""
    return 0.005 + (row_seconds * (blocks[0].stop - blocks[0].start) if blocks else 0)


def row_blocks(n_rows: int, block_rows: int) -> list[slice]:
    """Cut `n_rows` rows into consecutive blocks; the last may be short."""
    return [slice(start, min(start + block_rows, n_rows)) for start in range(0, n_rows, block_rows)]


# Moves a progress bar on by a number of steps.
Advance = Callable[[int], None]
# Given a label and a total number of steps, opens a progress bar and yields its `Advance`.
Watcher = Callable[[str, int], AbstractContextManager[Advance]]


@contextmanager
def unwatched(label: str, total: int) -> Iterator[Advance]:
    """The `Watcher` that shows nothing."""
    yield lambda steps: None


# Where jobs report their progress. The command line sets it to draw bars.
watcher: ContextVar[Watcher] = ContextVar("watcher", default=unwatched)
