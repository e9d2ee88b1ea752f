"""Items are joined in tasks by their cost and the cluster's size, and nothing else changes."""

import time

import numpy as np
import pytest

from cdesb_dask.cluster.dask_executor import DaskExecutor, count_tasks
from cdesb_dask.errors import InputError


def seconds_in_all(n_tasks, n_items, seconds, n_threads):
    """A scheduler that takes 3 ms a task, and then rounds of the longest task."""
    return 0.003 * n_tasks + np.ceil(n_tasks / n_threads) * np.ceil(n_items / n_tasks) * seconds


@pytest.mark.parametrize("n_threads", [2, 40, 1000, 5000])
@pytest.mark.parametrize(("n_items", "seconds"), [(7630, 0.27), (7630, 0.03), (76_300, 0.27)])
def test_the_number_of_tasks_is_near_the_best(n_items, seconds, n_threads):
    every = np.arange(1, n_items + 1)
    best = seconds_in_all(every, n_items, seconds, n_threads).min()
    chosen = count_tasks(n_items, seconds, n_threads)
    assert seconds_in_all(chosen, n_items, seconds, n_threads) < 1.2 * best


def test_a_billion_rows_use_a_thousand_cores_and_a_cluster_may_be_empty():
    assert count_tasks(7630, 0.27, 1000) == 1000
    assert 500 < count_tasks(7630, 0.27, 0) < 2000
    assert count_tasks(3, 60, 1000) == 3


def labelled(shared, item):
    from distributed import get_worker

    return item + shared, get_worker().get_current_task()


def test_joined_items_keep_their_order(client):
    results = DaskExecutor(client).map(labelled, 5, range(3000), "Adding", seconds=0.001)
    values, tasks = zip(*results, strict=True)
    assert list(values) == list(range(5, 3005))
    assert len(set(tasks)) == count_tasks(3000, 0.001, 2) < 50


def fails_first(folder, item):
    if item == 0:
        raise InputError("bad row")
    time.sleep(0.05)
    (folder / str(item)).touch()
    return 1


def test_an_error_stops_the_other_tasks(client, tmp_path):
    with pytest.raises(InputError, match="bad row"):
        DaskExecutor(client).sum(fails_first, tmp_path, range(200), "Failing")
    time.sleep(0.5)
    n_done = len(list(tmp_path.iterdir()))
    time.sleep(0.5)
    assert len(list(tmp_path.iterdir())) == n_done < 199
