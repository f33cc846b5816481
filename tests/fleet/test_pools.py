import os
import re
import signal
import subprocess
import sys
from functools import partial

import pytest

from p2d_bms import InputError
from p2d_bms.fleet import pools
from tests.fleet.cluster import Cluster
from tests.support import ROOT

FATAL = partial(os._exit, 1)
TASKS = [FATAL, *(partial(pow, 2, k) for k in range(1, 9))]


def assert_only_the_first_fails(results):
    first, *others = (result for _, result in sorted(results))
    assert isinstance(first, InputError)
    assert "died" in str(first)
    assert others == [2**k for k in range(1, 9)]


def test_a_task_that_kills_its_process_fails_alone():
    assert_only_the_first_fails(pools.on_this_machine(TASKS, 2))


def test_a_task_that_kills_its_worker_fails_alone_and_the_timeout_holds_once_the_last_has_died(tmp_path):
    # Dask then gives up a worker's tasks at its first death, which spares this test three more workers.
    with Cluster().start(tmp_path, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as cluster:
        cluster.add_worker()

        def tasks():
            yield from TASKS[:3]  # the only worker holds these when it dies
            cluster.add_worker(), cluster.add_worker()
            yield from TASKS[3:]

        assert_only_the_first_fails(pools.on_a_cluster(tasks(), cluster.address, 120))
        assert list(pools.on_a_cluster(TASKS[1:2], cluster.address, 120)) == [(0, 2)]
        with pytest.raises(InputError, match=r"no worker has joined within 2 s"):
            list(pools.on_a_cluster(TASKS, cluster.address, 2))
        cluster.add_worker()
        with pytest.raises(InputError, match="the scheduler is gone"):
            list(pools.on_a_cluster([partial(os.kill, cluster.scheduler.pid, signal.SIGKILL)], cluster.address, 120))


def test_the_documented_worker_command_starts_one_thread_on_each_core():
    """Dask's own command line is told of 16 cores. Its workers are replaced, so that none starts or connects."""
    (options,) = re.findall(r"dask worker \S+ (.*?) +#", (ROOT / "docs/guides/fleet.md").read_text())
    script = (
        "import dask.system; dask.system.CPU_COUNT = 16\n"
        "from distributed.cli import dask_worker\n"
        "dask_worker.Nanny = lambda *_, nthreads, **__: print(nthreads)\n"
        "dask_worker.main()"
    )
    command = sys.executable, "-c", script, "tcp://127.0.0.1:1", *options.split()
    assert subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.split() == ["1"] * 16
    assert options == pools.WORKER_OPTIONS
