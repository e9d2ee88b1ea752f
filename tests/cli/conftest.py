import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest


class Command(subprocess.Popen):
    """`cdesb` in a process of its own, with a real local cluster."""

    def __init__(self, *arguments, **options):
        command = [sys.executable, "-m", "cdesb_dask", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        super().__init__(command, **pipes, **options)

    def finish(self, code=0):
        output = self.communicate(timeout=300)[0]
        assert self.returncode == code, output
        assert "Traceback" not in output, output
        return output

    def wait_until(self, condition):
        deadline = time.monotonic() + 200
        while not condition():
            assert self.poll() is None, self.communicate()[0]
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def family(self):
        return psutil.Process(self.pid).children(recursive=True)

    def workers(self):
        return [process for process in self.family() if process.net_connections("tcp")]


@pytest.fixture
def cdesb():
    started = []

    def start(*arguments, **options):
        started.append(Command(*arguments, **options))
        return started[-1]

    yield start
    for command in started:
        with suppress(psutil.Error):
            for process in [*command.family(), command]:
                process.kill()
