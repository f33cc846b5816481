"""P2D_BMS_FLEET_SEEDS=N runs N seeds in place of one."""

import os

import pytest

from tests.fleet.chaos import Chaos
from tests.fleet.cluster import Cluster
from tests.fleet.nights import night, write_day


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    night(write_day(folder / "van/0.csv", 0).parent, folder / "out")  # so that no worker has to build the kernel
    with Cluster().start(folder) as cluster:
        yield cluster, [cluster.add_worker(), cluster.add_worker()]


@pytest.mark.parametrize("seed", range(int(os.environ.get("P2D_BMS_FLEET_SEEDS", 1))))
def test_whatever_fails_the_end_result_is_that_of_one_clean_run(tmp_path, cluster, seed):
    chaos = Chaos(tmp_path, seed, *cluster)
    found, clean = chaos.play()
    assert {"client", "worker"} == set(chaos.kills)
    assert len(clean) == len(chaos.currents) + 1
    assert found == clean
