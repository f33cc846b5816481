"""The exported FMU, as FMPy validates, runs and rebuilds it."""

import shutil
import sys
import zipfile
from contextlib import ExitStack
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy import fmi2
from fmpy.build import build_platform_binary
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from p2d_bms import Estimator, load_cell
from p2d_bms.cli.export import run as export_command
from p2d_bms.cli.parser import parse
from p2d_bms.errors import InputError
from p2d_bms.export.fmu.binary import platform_of, shared_library
from p2d_bms.flags import UNTRUSTED, Flag, names
from tests.backends.logs import estimates, eventful
from tests.backends.test_export import STRICT, TITLE, as_csv, run
from tests.support import ROOT, bpx_document, cli, cli_json, needs, read_table, save

pytestmark = needs("gcc")
NOT_SET = -1e30
SETTINGS = {"rated_charge_a": 3, "fallback_current_a": 2}
OPTIONS = ["--rated-charge=3", "--fallback-current=2"]
RENAMED = {"voltage_v": "estimated_voltage_v", "temperature_c": "estimated_temperature_c"}


def export(folder, *options):
    """Return the FMU's path, the folder it is unpacked in, and the command's summary."""
    path = folder / "estimator.fmu"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("P2D_BMS_CFLAGS", " ".join(["-O0", *STRICT]))
        summary = cli_json("export", "--fmu", "--out", path, *options)
    assert validate_fmu(str(path)) == []
    return path, Path(fmpy.extract(path, folder / "unpacked")), summary


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, document = tmp_path_factory.mktemp("fmu"), bpx_document()
    document["Header"]["Title"] = f"{TITLE} <&>\x01"
    return export(folder, "--cell", save(document, folder, "cell.json"), *OPTIONS)


class Instance:
    """An instance whose variables go by name, and whose messages are kept."""

    def __init__(self, folder, logs_events=False, guid=None):
        description, self.messages = fmpy.read_model_description(folder, validate=False), []
        self.variables = {x.name: x for x in description.modelVariables}
        identifier = description.coSimulation.modelIdentifier
        self.fmu = fmi2.FMU2Slave(guid=guid or description.guid, modelIdentifier=identifier, unzipDirectory=str(folder))
        # The `logger` of FMPy's own functions would serve the whole process, even after it has been freed.
        logger = fmi2.fmi2CallbackLoggerTYPE(lambda *x: self.messages.append(x[-1].decode()))
        try:
            self.fmu.instantiate(callbacks=fmi2.fmi2CallbackFunctions(logger=logger), loggingOn=logs_events)
        except Exception as error:
            raise RuntimeError(self.messages) from error

    def set(self, **values):
        for name, value in values.items():
            elements = {f"{name}[{k + 1}]": x for k, x in enumerate(value)} if np.ndim(value) else {name: value}
            self.fmu.setReal([self.variables[x].valueReference for x in elements], list(elements.values()))

    def start(self, **values):
        self.fmu.setupExperiment()
        self.fmu.enterInitializationMode()
        self.set(**values)
        self.fmu.exitInitializationMode()
        return self

    def step(self, time_s, size_s=1.0, **inputs):
        self.set(**inputs)
        self.fmu.doStep(time_s, size_s)
        return self.outputs()

    def outputs(self):
        values = {}
        for name, x in self.variables.items():
            if x.causality == "output":
                get = {"Real": self.fmu.getReal, "Boolean": self.fmu.getBoolean}.get(x.type, self.fmu.getInteger)
                (values[name],) = get([x.valueReference])
                assert np.isfinite(values[name]), name
                if x.type == "Enumeration":
                    values[name] = next(item.name for item in x.declaredType.items if int(item.value) == values[name])
        return values


@pytest.fixture
def instance(exported):
    with ExitStack() as stack:

        def make(folder=exported[1], **options):
            made = Instance(folder, **options)
            stack.callback(made.fmu.freeInstance)
            return made

        yield make


def assert_equals(outputs, estimate):
    """Every key of the estimate must be an output, but for the sample's own and the lists."""
    for key, value in estimate.items():
        if key == "flags":
            assert list(names(outputs["flags"])) == value == [x for x in names(sum(Flag)) if outputs[x]]
            assert outputs["trusted"] == (not outputs["flags"] & UNTRUSTED)
        elif key.endswith("_by"):
            assert outputs[key] == value
        elif key not in ("time_s", "current_a", "cells", "outlier_cells"):
            expected = pytest.approx(1e30 if value is None else value, rel=1e-5, abs=1e-7)
            assert outputs[RENAMED.get(key, key)] == expected, key


def replayed(log, folder):
    cli("replay", log, *OPTIONS, "--out", folder / "out.csv")
    return [
        {k: x.split() if k == "flags" else x if k.endswith("_by") else float(x) if x else None for k, x in row.items()}
        for row in read_table(folder / "out.csv")
    ]


def test_each_step_gives_a_row_of_replay(m50, instance, tmp_path):
    """The log has uneven steps, a gap, missing and false readings, and a current that is refused."""
    rows = eventful(m50)
    (tmp_path / "log.csv").write_text(as_csv(rows))
    fmu, taken = instance(logs_events=True).start(), []
    for (time_s, amperes, volts, celsius), size_s in zip(rows.tolist(), [*np.diff(rows[:, 0]), 1], strict=True):
        outputs = fmu.step(time_s, size_s, current_a=amperes, voltage_v=volts, temperature_c=celsius)
        taken += [outputs] * (not outputs["refused"])
    assert len(taken) == len(rows) - 1
    for outputs, expected in zip(taken, replayed(tmp_path / "log.csv", tmp_path), strict=True):
        assert_equals(outputs, expected)
    assert any("current_a is over 100C" in text for text in fmu.messages)
    assert any("the flag gap has risen" in text for text in fmu.messages)


@pytest.mark.parametrize("keys", [("current_a", "voltage_v", "temperature_c", "ambient_c"), ("current_a",)])
def test_simulate_fmu_gives_each_row_one_step_later(m50, exported, keys):
    """The inputs that the table lacks are not measured."""
    log = np.loadtxt(ROOT / "replay_data/simulated_us06.bdf.csv", delimiter=",", skiprows=1, max_rows=100)
    log = log[:, : len(keys) + 1]
    table = np.rec.fromarrays(log.T, names=["time", *keys])
    result = fmpy.simulate_fmu(exported[0], input=table, output_interval=1, stop_time=len(log))
    estimator = Estimator(m50, **SETTINGS)
    for outputs, row in zip(result[1:], log.tolist(), strict=True):
        expected = {key: x for key, x in estimator.step(*row).as_dict().items() if not key.endswith("_by")}
        assert outputs["time"] == row[0] + 1
        assert_equals({key: outputs[key].item() for key in result.dtype.names}, expected)
    assert result["trusted"].tolist() == [False] + ["voltage_v" in keys] * len(log)


def test_start_values_are_not_measurements(m50, instance):
    """An importer may write them all, or interpolate between one and a reading."""
    fmu, estimator = instance(), Estimator(m50, **SETTINGS)
    fmu.set(**{name: float(x.start) for name, x in fmu.variables.items() if x.start is not None})
    fmu.start()
    assert_equals(fmu.step(0, current_a=-1), estimator.step(0, -1).as_dict())
    assert_equals(fmu.step(1, voltage_v=3.8 + 1e-16 * NOT_SET), estimator.step(1, -1).as_dict())
    assert_equals(fmu.step(2, voltage_v=3.8), estimator.step(2, -1, 3.8).as_dict())
    assert_equals(fmu.step(99, current_for_s=1), estimator.step(99, -1, 3.8, current_for_s=1).as_dict())
    assert fmu.messages == []


def assert_distrusted(outputs):
    assert not outputs["trusted"]
    assert outputs["limits_fallback"]
    assert (outputs["discharge_limit_a"], outputs["discharge_limit_by"]) == (2, "fallback")
    assert outputs["charge_limit_a"] <= 2
    assert 2 * 2.4 < outputs["discharge_limit_w"] < 2 * 4.2


def test_initialisation_shows_an_estimate_but_leaves_nothing_behind(m50, instance):
    fmu = instance().start(current_a=0, voltage_v=4.0, temperature_c=0, ambient_c=0)
    assert_distrusted(fmu.outputs())
    assert fmu.outputs()["soc_unknown"]
    assert fmu.outputs()["soc"] == pytest.approx(Estimator(m50).step(0, 0, 4.0, 0, 0).soc)
    outputs = fmu.step(0, voltage_v=3.6, temperature_c=30, ambient_c=NOT_SET)
    assert_equals(outputs, Estimator(m50, **SETTINGS).step(0, 0, 3.6, 30).as_dict())


def test_a_starting_soc_is_a_parameter(m50, instance):
    fmu = instance().start(initial_soc=0.8, initial_soc_std=0.01)
    assert fmu.outputs()["soc"] == pytest.approx(0.8)
    assert_distrusted(fmu.outputs())
    expected = Estimator(m50, soc=0.8, soc_std=0.01, **SETTINGS).step(0, -1).as_dict()
    assert_equals(fmu.step(0, current_a=-1, initial_soc=0.8), expected)


def test_refused_samples_and_unconnected_inputs_are_told(instance):
    fmu = instance().start()
    for time_s in range(3):
        assert fmu.step(time_s, voltage_v=3.8)["refused"]
    good = fmu.step(3, current_a=-1, ambient_c=0)
    assert good["trusted"]
    assert good["discharge_limit_a"] > 2
    bad = fmu.step(4, current_a=-1000)
    assert_distrusted(bad)
    assert (bad["refused"], bad["soc"]) == (True, good["soc"])
    assert fmu.step(5, current_a=-1)["discharge_limit_a"] > 2
    expected = ["current_a is not set", "ambient_c is exactly 0", "is it in mA"]
    assert all(part in text for part, text in zip(expected, fmu.messages, strict=True))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: x.step(0), "fmi2DoStep cannot be called before"),
        (lambda x: x.set(initial_soc=80), "initial_soc must be between 0 and 1, not 80"),
        (lambda x: x.start().set(initial_soc=0.3), "cannot be changed after"),
        (lambda x: x.set(soc=0.3), "soc is an output"),
        (lambda x: x.fmu.getReal([9999]), "value reference 9999"),
        (lambda x: x.fmu.setInteger([0], [1]), "no variable of its type"),
        (lambda x: x.start().step(0, -1), "a size of at least 0"),
        (lambda x: x.start().step(np.nan), "a finite time"),
        (lambda x: [x.start(current_a=0).step(5), x.step(4)], "to go back, call fmi2SetFMUstate"),
        (lambda x: x.fmu.setFMUstate(None), "null pointer"),
        (lambda x: x.fmu.deSerializeFMUstate(b"something else" * 9), "no state of this FMU"),
        (lambda x: x.fmu.deSerializeFMUstate(x.fmu.serializeFMUstate(x.fmu.getFMUstate())[:-1]), "cut short"),
        (lambda x: x.fmu.deSerializeFMUstate(x.fmu.serializeFMUstate(x.fmu.getFMUstate())[:-1] + b"x"), "damaged"),
    ],
)
def test_misuse_is_an_error_until_a_reset(instance, misuse, message):
    fmu = instance()
    with pytest.raises(FMICallException):
        misuse(fmu)
    assert message in fmu.messages[-1]
    with pytest.raises(FMICallException):
        fmu.step(9)
    fmu.fmu.reset()
    assert fmu.start().step(0, current_a=0, voltage_v=3.8)["trusted"]


def test_another_description_is_refused(instance):
    with pytest.raises(RuntimeError, match="comes from another export"):
        instance(guid="{another}")


def test_instances_are_independent_and_states_can_be_restored(instance):
    def go_on(fmu):
        return [fmu.step(t, current_a=-5, voltage_v=3.7 - t / 1000) for t in range(1, 5)]

    first, second = instance().start(), instance().start()
    start = first.step(0, current_a=0, voltage_v=3.8, temperature_c=10)
    state = first.fmu.getFMUstate()
    saved = first.fmu.serializeFMUstate(state)
    second.step(0, current_a=0, voltage_v=4.1)
    expected = go_on(first)
    assert go_on(second) != expected
    first.fmu.setFMUstate(state)
    first.fmu.freeFMUstate(state)
    second.fmu.setFMUstate(second.fmu.deSerializeFMUstate(saved))
    assert first.outputs() == second.outputs() == start
    assert go_on(first) == go_on(second) == expected
    first.fmu.reset()
    assert first.start().step(0, current_a=0, voltage_v=3.8) == instance().start().step(0, current_a=0, voltage_v=3.8)


def exported_symbols(folder):
    (library,) = folder.glob("binaries/*/*")
    return {line.split()[-1] for line in run("nm", "-D", "--defined-only", library).splitlines()}


@needs("cmake", "make", "nm")
@pytest.mark.skipif(sys.platform != "linux", reason="the options of nm are those of Linux")
def test_fmpy_builds_the_sources_with_its_own_headers(exported, instance, tmp_path):
    folder = Path(shutil.copytree(exported[1], tmp_path / "fmu", ignore=shutil.ignore_patterns("binaries")))
    strict = {"CMAKE_COMPILE_WARNING_AS_ERROR:BOOL": "ON"}
    build_platform_binary(folder, configuration="Debug", all_warnings=True, cmake_options=strict)
    ours, theirs = (instance(x).start().step(0, current_a=-1, voltage_v=3.8) for x in (exported[1], folder))
    assert theirs == pytest.approx(ours)
    symbols = exported_symbols(folder)
    assert symbols == exported_symbols(exported[1])
    assert all(name.startswith("fmi2") for name in symbols)
    run("gcc", *STRICT, "-DFMI2_FUNCTION_PREFIX=own_", "-c", folder / "sources/p2d_fmu.c", "-o", tmp_path / "own.o")
    prefixed = run("nm", "-g", "--defined-only", tmp_path / "own.o").split()[2::3]
    assert set(prefixed) == {f"own_{name}" for name in symbols}


def test_only_numbers_of_the_cell_file_reach_the_sources(exported):
    with zipfile.ZipFile(exported[0]) as archive:
        assert archive.namelist() == exported[2]["files"]
        assert not any(b"injected" in archive.read(name) for name in archive.namelist() if name.startswith("sources"))


def test_a_module_of_12_cells(m50, instance, tmp_path):
    _, folder, sizes = export(tmp_path, "--cell=lg-m50", "--cells=12", "--prefix=module")
    # benchmarks/cortex_m7 runs this module in 384 kB. Its stack and estimate take less than the 8 kB left for them.
    assert sizes["state_bytes"] + sizes["work_bytes"] <= 384_000 - 8_000
    fmu, estimator = instance(folder).start(), Estimator(m50)
    volts, own = (
        3.8 + 0.01 * np.arange(12),
        {"cell_temperatures_c": np.arange(12.0) + 5, "cell_balancing_a": [0.1] * 12},
    )
    for time_s, more in ((0, {}), (5, {}), (10, own)):
        sample = {"current_a": -2, "cell_voltages_v": volts - time_s / 1000, "temperature_c": 10} | more
        outputs, expected = fmu.step(time_s, 5, **sample), estimator.step(time_s, **sample).as_dict()
        assert_equals(outputs, expected)
        for key in ("soc", "voltage_v", "temperature_c", "leak_a"):
            ours = [outputs[f"cells.{key}[{k + 1}]"] for k in range(12)]
            assert ours == pytest.approx(expected["cells"][key], rel=1e-5, abs=1e-7)


def test_a_sum_of_groups_in_parallel_without_limits(m50, exported, instance, tmp_path):
    """It has the same prefix as the FMU of one cell, and runs in the same process."""
    folder = export(tmp_path, "--cell=lg-m50", "--parallel=3", "--series=14", "--horizon=0", "--soc=0.55")[1]
    single, fmu = instance().start(), instance(folder).start()
    estimator = Estimator(m50, parallel=3, series=14, horizon_s=0, soc=0.55)
    extremes = {"cell_voltage_min_v": 3.74, "cell_voltage_max_v": 3.85}
    extremes |= {"cell_temperature_min_c": 8, "cell_temperature_max_c": 14}
    for time_s, more in ((0, {}), (10, extremes), (20, extremes)):
        sample = {"current_a": -3, "voltage_v": 53.1} | more
        outputs = fmu.step(time_s, 10, **sample)
        assert_equals(outputs, estimator.step(time_s, **sample).as_dict())
    assert outputs["imbalance"] > 0.05
    assert "charge_limit_a" not in outputs
    assert single.step(0, current_a=0, voltage_v=3.8)["capacity_ah"] == pytest.approx(m50.capacity_ah)
    with pytest.raises(FMICallException):
        fmu.fmu.deSerializeFMUstate(single.fmu.serializeFMUstate(single.fmu.getFMUstate()))


@pytest.mark.long
def test_a_fitted_cell_with_the_default_optimisation(instance, tmp_path):
    path = ROOT / "tests/stored/v1-cells/branched.json"
    cli("export", "--fmu", "--cell", path, "--out", tmp_path / "fitted.fmu")
    fmu, cell = instance(fmpy.extract(tmp_path / "fitted.fmu", tmp_path / "unpacked")).start(), load_cell(path)
    rows = eventful(cell, seconds=60)
    rows = rows[np.abs(rows[:, 1]) < 1e3]
    for (time_s, amperes, volts, celsius), expected in zip(rows, estimates(Estimator(cell), rows), strict=True):
        outputs = fmu.step(time_s, current_a=amperes, voltage_v=volts, temperature_c=celsius)
        assert_equals(outputs, expected.as_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fmu", "--out", "kept.json"], "ends in .fmu"),
        (["--fmu", "--out", "none/a.fmu"], "no such folder"),
        (["--fmu", "--out", "kept.fmu"], "CC names 'no-such-compiler'"),
        (["--out", "kept.fmu"], "add --fmu"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_lost(tmp_path, monkeypatch, options, message):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.chdir(tmp_path)
    for name in ("kept.json", "kept.fmu"):
        Path(name).write_text("mine")
    with pytest.raises(InputError, match=message):
        export_command(parse(["export", "--cell=lg-m50", *options]))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"] * 2


def test_a_compilers_error_is_passed_on():
    with pytest.raises(InputError, match=r"gcc could not build.*the cause"):
        shared_library({"a.c": "#error the cause"}, ["gcc"], "a")


@needs("x86_64-w64-mingw32-gcc")
def test_a_cross_compiler_makes_a_binary_for_windows():
    library = shared_library({"a.c": "int a;"}, ["x86_64-w64-mingw32-gcc"], "module")
    assert platform_of(library) == ("win64", ".dll")
    assert b"module.dll" in library
