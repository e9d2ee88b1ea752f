"""Joining a running cluster, and reporting a job whose workers cannot work."""

import json
import logging
import queue
import socket
from logging.handlers import BufferingHandler, QueueHandler

import dask.config
import pytest
from distributed import LocalCluster, Security
from distributed.core import Status

from cdesb_dask.cluster import clients
from cdesb_dask.cluster.choice import current_executor
from cdesb_dask.cluster.clients import chosen_cluster, joined_client, local_client
from cdesb_dask.errors import InputError
from cdesb_dask.options.settings import ClusterSettings


def running_cluster(n_workers, protocol="tcp", **options):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=False,
        protocol=protocol,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )


@pytest.fixture(scope="module")
def cluster():
    with running_cluster(1) as cluster:
        yield cluster


def test_joining_by_address_or_file_leaves_the_cluster_running(cluster, tmp_path):
    address, file = cluster.scheduler_address, tmp_path / "scheduler.json"
    file.write_text(json.dumps({"address": address}))
    for given in address, address.removeprefix("tcp://"), str(file):
        with chosen_cluster(ClusterSettings(scheduler=given)) as client:
            assert client.scheduler.address == address
            assert client.submit(abs, -3).result() == 3


def test_workers_of_another_version_are_refused(cluster, monkeypatch):
    monkeypatch.setattr(clients, "__version__", "99")
    with (
        pytest.raises(InputError, match="needs cdesb-dask 99"),
        joined_client(cluster.scheduler_address),
    ):
        pass


def test_tls_follows_dasks_settings_and_an_empty_cluster_is_announced(tmp_path, caplog):
    security, settings = Security.temporary(), {}
    for name, setting in {"ca_file": "ca-file", "cert": "client.cert", "key": "client.key"}.items():
        (tmp_path / name).write_text(security.get_tls_config_for_role("client")[name])
        settings[f"distributed.comm.tls.{setting}"] = str(tmp_path / name)
    with running_cluster(0, "tls", security=security) as cluster:
        with pytest.raises(InputError, match="for TLS"), joined_client(cluster.scheduler_address):
            pass
        with dask.config.set(settings), joined_client(cluster.scheduler_address):
            assert "no workers yet" in caplog.text


@pytest.mark.parametrize("listens", [False, True])
def test_a_port_without_a_scheduler_is_given_up(listens, monkeypatch):
    monkeypatch.setattr(clients, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot join"), joined_client(address):
            pass


@pytest.mark.parametrize("address", ["nonsense://127.0.0.1:0", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="Cannot join"), joined_client(address):
        pass


@pytest.mark.parametrize(("content", "message"), [(None, "No such file"), ("{}", "no address")])
def test_a_bad_scheduler_file_is_refused(tmp_path, content, message):
    file = tmp_path / "scheduler.json"
    if content:
        file.write_text(content)
    with pytest.raises(InputError, match=message), joined_client(str(file)):
        pass


def test_a_private_cluster_is_quiet_in_a_script_that_logs(monkeypatch):
    # If the root logger has a handler, Dask adds none of its own, and passes its messages up.
    handler = BufferingHandler(1000)
    monkeypatch.setattr(logging.getLogger(), "handlers", [handler])
    monkeypatch.setattr(logging.getLogger("distributed"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    with local_client(1, processes=False) as client, pytest.raises(ZeroDivisionError):
        client.submit(divmod, 1, 0).result()
    logging.getLogger("distributed.scheduler").info("from the user's own cluster")
    assert [record.getMessage() for record in handler.buffer] == ["from the user's own cluster"]


@pytest.fixture
def warnings(monkeypatch):
    monkeypatch.setattr(clients, "_LOOK_SECONDS", 0.02)
    handler, log = QueueHandler(queue.Queue()), logging.getLogger("cdesb")
    handler.setLevel(logging.WARNING)
    log.addHandler(handler)
    yield handler.queue
    log.removeHandler(handler)


@pytest.fixture
def client():
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),
        local_client(1, processes=False) as client,
    ):
        yield client


def test_a_paused_worker_is_reported(client, warnings):
    def set_status(status, dask_worker):
        dask_worker.status = status

    with current_executor():
        client.run(set_status, Status.paused)
        waiting = client.submit(abs, -3)
        message = warnings.get(timeout=60).getMessage()
        assert "paused 1 of 1 workers for lack of memory" in message
        assert "--memory-limit" in message
        client.run(set_status, Status.running)
        assert waiting.result() == 3
    assert warnings.empty()


def test_the_loss_of_all_workers_is_reported(client, warnings):
    with current_executor():
        waiting = client.submit(abs, -3, resources={"absent": 1})
        client.cluster.scale(0)
        assert "no workers left" in warnings.get(timeout=60).getMessage()
        assert not waiting.done()
