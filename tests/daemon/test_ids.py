"""One daemon for a mixed rack."""

import pytest

from p2d_bms import Estimator, load_cell
from tests.support import Daemon, cli, cli_json

RACK = """
state = "state"
record = "recording"
cell = "lg-m50"
soc = 0.6
[ids.tray]
parallel = 4
ambient = 5
rated_discharge = 12
"""
SHED = '[ids.shed]\ncell = "lfp"\n'


def test_each_id_has_its_own_model_and_adding_one_leaves_the_others_alone(m50, tmp_path):
    config = tmp_path / "rack.toml"
    config.write_text(RACK)
    expected = {
        "plain": Estimator(m50, 0.6),
        "tray": Estimator(m50, 0.6, parallel=4, ambient_c=5, rated_discharge_a=12),
        "shed": Estimator(m50, 0.6),
    }

    def check(daemon, time_s):
        for name, estimator in expected.items():
            ours = estimator.step(time_s, -2).as_message(name, None)
            assert daemon.step(id=name, time_s=time_s, current_a=-2) == ours

    with Daemon("--config", config) as daemon:
        check(daemon, 0)
        check(daemon, 10)
        assert daemon.request("status")["models"]["tray"]["capacity_ah"] == 4 * m50.capacity_ah
        daemon.stop()
        config.write_text(RACK + SHED)
        daemon.start("--config", config)
        expected["shed"] = Estimator(load_cell("lfp"), 0.6)
        check(daemon, 20)
        assert "id 'shed' was saved for 'lg-m50'" in daemon.log
        daemon.stop()
        daemon.start("--config", config)
        check(daemon, 30)
        daemon.stop()
    assert len(list((tmp_path / "state").glob("replaced-*"))) == 1
    for name in ("tray", "shed"):
        assert cli_json("replay", tmp_path / "recording", "--id", name)["end_soc"] == expected[name].latest.soc
    (again := Estimator(load_cell("lfp"))).restore(tmp_path / "state", "shed")
    assert again.latest.soc == expected["shed"].latest.soc


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[ids.a]\nparalel = 2", "[ids.a]: unknown key 'paralel'; is 'parallel' meant?"),
        ("[ids.a]\nparallel = 0", "[ids.a]: parallel must be between 1"),
        ("[ids.a]\nstate = 'here'", "'state' is the whole daemon's"),
        ("[ids.a]\ncell = 'none.json'", "[ids.a]: no cell"),
        ("[ids.'a/b']", "without slashes"),
        ("ids = 3", "a table for each id"),
    ],
)
def test_a_fault_in_an_ids_table_is_named(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    assert cause in cli("serve", "--config", tmp_path / "bad.toml", status=2).stderr
