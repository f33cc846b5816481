"""Real Dask processes. benchmarks/fleet.py uses them too."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager


@contextmanager
def running(*command, **options):
    with subprocess.Popen(
        [*map(str, command)], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster(ExitStack):
    """`dask scheduler` and its workers, on loopback."""

    def start(self, folder, **env):
        self._folder, about = folder, folder / "scheduler.json"
        about.unlink(missing_ok=True)
        self.scheduler = self._dask("scheduler", "--port=0", f"--scheduler-file={about}", **env)
        wait_for(lambda: about.exists() and about.read_text().endswith("}"))
        self.address = json.loads(about.read_text())["address"]
        return self

    def add_worker(self, **env):
        return self._dask(
            "worker", self.address, "--nthreads=1", "--no-nanny", f"--local-directory={self._folder}", **env
        )

    def _dask(self, *arguments, **env):
        quiet = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        return self.enter_context(
            running(sys.executable, "-m", "dask", *arguments, *quiet, env=os.environ | env, cwd="/")
        )
