"""The bridge against a real broker: logins, TLS, an older protocol, and what Home Assistant is told."""

import base64
import hashlib
import json
import os
import re
import select
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest
from jinja2 import StrictUndefined, Template
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from p2d_bms import flags
from p2d_bms.bridging.link import KEPT_SAMPLES
from p2d_bms.cli import main
from p2d_bms.mqtt.access import PASSWORD_VARIABLE, Access
from p2d_bms.mqtt.connection import Connection
from p2d_bms.mqtt.discovery import configurations
from tests.mqtt.rig import Rig, free_port, needs_broker
from tests.support import Daemon, needs

PASSWORD = "s3cret wörd"
MAP = 'current = "bms/current"\nvoltage = "bms/voltage"\n'


def nowhere(folder):
    return [f"--{name}=ipc://{folder}/{name[0]}" for name in ("samples", "estimates", "control")]


def certificate(folder, name, *extensions, signer=None):
    command = ["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt"]
    command += ["-CA", f"{signer}.crt", "-CAkey", f"{signer}.key"] if signer else []
    command += [word for extension in extensions for word in ("-addext", extension)]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """A broker that requires a login, with one port for TLS and one that requires a client certificate too."""
    folder = tmp_path_factory.mktemp("guarded")
    for name in ("ca", "other"):
        certificate(folder, name, "keyUsage=keyCertSign,digitalSignature")
    for name in ("server", "client"):
        certificate(folder, name, "subjectAltName=IP:127.0.0.1", signer="ca")
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", PASSWORD.encode(), salt, 101)
    (folder / "users").write_bytes(b"bms:$7$101$%s$%s\n" % (base64.b64encode(salt), base64.b64encode(digest)))
    (folder / "mqtt-password").write_bytes(PASSWORD.encode() + b"\r\n")
    (folder / "wrong").write_text("s3cret")
    (folder / "map.toml").write_text(MAP)
    with Rig(folder) as rig:
        rig.ports = {"plain": rig.port, "tls": free_port(), "mutual": free_port()}
        tls = f"cafile {folder}/ca.crt\ncertfile {folder}/server.crt\nkeyfile {folder}/server.key"
        rig.start_broker(
            f"password_file {folder}/users\nlistener {rig.ports['tls']} 127.0.0.1\n{tls}\n"
            f"listener {rig.ports['mutual']} 127.0.0.1\n{tls}\nrequire_certificate true"
        )
        yield rig


def run_bridge(rig, port, options, host="127.0.0.1", **environment):
    """Return what a bridge logs up to the outcome of its first attempt to connect, and its process."""
    command = [sys.executable, "-m", "p2d_bms", "mqtt", f"--broker={host}:{rig.ports[port]}", "--map=map.toml"]
    with Daemon.folder() as folder:
        command += [*options.split(), *nowhere(folder)]
        bridge = rig.enter_context(
            subprocess.Popen(command, cwd=rig.folder, env=os.environ | environment, stderr=subprocess.PIPE, text=True)
        )
        rig.callback(bridge.kill)
        line = next(x for x in bridge.stderr if "broker" in x)
    assert "s3cret" not in line
    return line, bridge


LOGIN = "--username=bms --password-file=mqtt-password"


@needs_broker
@needs("openssl")
@pytest.mark.parametrize(
    ("port", "options", "environment", "expected"),
    [
        ("plain", "--username=bms", {PASSWORD_VARIABLE: PASSWORD}, "connected to the broker"),
        ("tls", "--username=bms --ca-file=ca.crt", {"CREDENTIALS_DIRECTORY": "."}, "connected to the broker"),
        ("mutual", f"{LOGIN} --ca-file=ca.crt --cert-file=client.crt --key-file=client.key", {}, "connected to the"),
        ("tls", LOGIN, {}, "will keep trying: it hangs up. It may require TLS"),
        ("plain", f"{LOGIN} --tls", {}, "will keep trying: TLS failed"),
        ("mutual", f"{LOGIN} --ca-file=ca.crt", {}, "a client certificate"),
    ],
)
def test_logins_and_tls(guarded, port, options, environment, expected):
    line, bridge = run_bridge(guarded, port, options, **environment)
    assert expected in line
    bridge.kill()


@needs_broker
@needs("openssl")
@pytest.mark.parametrize(
    ("host", "port", "options", "expected"),
    [
        ("127.0.0.1", "plain", "", "it requires a login"),
        ("127.0.0.1", "plain", "--username=bms --password-file=wrong", "refuses the user 'bms' with this password"),
        ("127.0.0.1", "tls", f"{LOGIN} --ca-file=other.crt", "its certificate is not trusted"),
        ("localhost", "tls", f"{LOGIN} --ca-file=ca.crt", "not valid for 'localhost'"),
    ],
)
def test_a_refusal_ends_the_bridge_with_its_cause(guarded, host, port, options, expected):
    line, bridge = run_bridge(guarded, port, options, host)
    assert expected in line
    assert bridge.wait(20) == 2


@needs_broker
@needs("openssl")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--ca-file=wrong", "holds no certificate"),
        ("--ca-file=absent", "cannot read absent"),
        ("--cert-file=client.crt --key-file=other.key", "the key that belongs to it"),
        ("--key-file=client.key", "needs --cert-file"),
        ("--password-file=wrong", "give --username too"),
        ("--username=bms --password-file=ca.crt", "on one line"),
    ],
)
def test_bad_files_are_named(guarded, monkeypatch, capsys, options, expected):
    monkeypatch.chdir(guarded.folder)
    assert main(["mqtt", f"--broker=127.0.0.1:{guarded.port}", "--map=map.toml", *options.split()]) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        "--broker=mqtt://bms:s3cret@127.0.0.1:1",
        "--broker=bms:s3cret",
        "--broker=127.0.0.1:1 --password s3cret",
        "--broker=127.0.0.1:1 --password=s3cret",
    ],
)
def test_a_password_on_the_command_line_is_refused_and_not_repeated(capsys, options):
    with pytest.raises(SystemExit) as end:
        sys.exit(main(["mqtt", "--map=absent.toml", *options.split()]))
    message = capsys.readouterr().err
    assert end.value.code == 2
    assert "s3cret" not in message
    assert "--password-file" in message or "HOST:PORT" in message


@pytest.mark.parametrize("text", ["s3cret\udce9", "s3cret" * 11_000], ids=["latin-1", "long"])
@pytest.mark.parametrize("name", ["--username", "--client-id", PASSWORD_VARIABLE])
def test_text_that_no_packet_can_hold_is_refused(tmp_path, monkeypatch, capsys, name, text):
    (tmp_path / "map.toml").write_text(MAP)
    monkeypatch.setenv(PASSWORD_VARIABLE, text * (name == PASSWORD_VARIABLE))
    options = ["--username=bms", *nowhere(tmp_path), *[f"{name}={text}"] * name.startswith("--")]
    assert main(["mqtt", f"--broker=127.0.0.1:{free_port()}", f"--map={tmp_path}/map.toml", *options]) == 2
    message = capsys.readouterr().err
    assert f"{name} must be UTF-8 text" in message
    assert "s3cret" not in message


def test_without_paho_the_cure_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "paho.mqtt.enums", None)
    (tmp_path / "map.toml").write_text(MAP)
    assert main(["mqtt", "--broker=127.0.0.1:1", f"--map={tmp_path}/map.toml"]) == 2
    assert "pip install 'paho-mqtt>=2.1'" in capsys.readouterr().err


def test_a_web_servers_port_is_named_as_the_mistake(tmp_path):
    with Daemon.folder() as folder, Rig(tmp_path) as rig, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        bridge = rig.start_bridge("cell", MAP, *nowhere(folder), port=listener.getsockname()[1])
        for _ in range(2):  # MQTT 5, and then MQTT 3.1.1
            with listener.accept()[0] as near:
                near.recv(4096)
                near.sendall(b"HTTP/1.1 400 Bad Request\r\n" + b"Server: a web server\r\n" * 9)
        rig.until(lambda: "MQTT broker's port" in rig.log("cell"))
        assert bridge.poll() is None


@pytest.mark.parametrize(
    "answer", [b"\x20\x02\x00\x01", b"\x20\x02\x00\x02", b""], ids=["refuses", "misreads", "waits"]
)
def test_a_broker_without_mqtt_5_gets_mqtt_3_and_is_not_asked_again(answer, monkeypatch):
    def accepted():
        while not select.select([listener], [], [], 0)[0]:
            connection.receive(0.01)
        return stack.enter_context(listener.accept()[0])

    monkeypatch.setattr("p2d_bms.mqtt.connection._RETRY_S", 0)
    with ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as listener:
        connection = Connection(Access(*listener.getsockname(), None, None, None), "id", ["bms"], ("a", "b"), True)
        near = accepted()
        assert b"MQTT\x05" in near.recv(4096)
        near.sendall(answer)
        # A session is present, and the queue comes before the subscription is answered.
        near = accepted()
        assert b"MQTT\x04" in near.recv(4096)
        near.sendall(b"\x20\x02\x01\x00" + b"\x33\x08\x00\x03bms\x00\x015")
        (message,) = next(filter(None, (connection.receive(0.01) for _ in range(2000))))
        assert (message.payload, message.is_retained, message.is_from_session) == (b"5", True, True)
        near.close()
        assert b"MQTT\x04" in accepted().recv(4096)
        connection.close()


def test_the_broker_is_told_to_send_no_more_than_the_link_can_keep():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(60)
        Connection(Access(*listener.getsockname(), None, None, None), "id", ["bms"], ("a", "b"), True).receive(0)
        with listener.accept()[0] as near:
            packet = near.recv(4096).partition(b"MQTT\x05")[2]
    asked, _ = Properties(PacketTypes.CONNECT).unpack(packet[3:])  # after the flags and the keep-alive time
    assert 1000 < asked.ReceiveMaximum < KEPT_SAMPLES


def without_mqtt_5(listener, port):
    """Refuse MQTT 5 as an older broker does, and pass the next connection on to the real one."""
    while True:
        with listener.accept()[0] as near:
            if b"MQTT\x05" in (first := near.recv(4096)):
                near.sendall(b"\x20\x02\x00\x01")
                continue
            with socket.create_connection(("127.0.0.1", port)) as far:
                far.sendall(first)
                while True:
                    source = select.select([near, far], [], [])[0][0]
                    try:
                        if not (data := source.recv(65536)):
                            return
                        (far if source is near else near).sendall(data)
                    except ConnectionError:
                        return


def rendered(entities, state):
    return {
        topic.split("/")[-2]: Template(x["value_template"], undefined=StrictUndefined).render(value_json=state)
        for topic, x in entities.items()
    }


@needs_broker
def test_home_assistant_sees_the_estimates_and_their_distrust_over_mqtt_3(tmp_path):
    with Daemon() as daemon, Rig(tmp_path) as rig, socket.create_server(("127.0.0.1", 0)) as listener:

        def discovered():
            return {topic: json.loads(payload) for topic, payload, _ in list(rig.heard) if topic.endswith("/config")}

        def state_after(**values):
            """Publish until an estimate of that current is published in turn."""
            while (
                not (states := rig.payloads(f"{base}/state"))
                or json.loads(states[-1])["current_a"] != values["current"]
            ):
                for name, value in values.items():
                    rig.client.publish(f"bms/{name}", value)
                time.sleep(0.2)
                assert time.monotonic() < deadline, rig.log("shed #1")
            return json.loads(states[-1])

        rig.start_broker()
        rig.listen()
        for name, value in (("current", 4), ("voltage", 4.1)):
            rig.client.publish(f"bms/{name}", value, qos=1, retain=True).wait_for_publish(20)
        threading.Thread(target=without_mqtt_5, args=(listener, rig.port), daemon=True).start()
        manager = rig.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        manager.bind(address := daemon.endpoints["control"].removeprefix("ipc://") + "-notify")
        manager.settimeout(60)
        env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "3000000"}
        text, port = MAP + 'keepalive_topic = "poll"', listener.getsockname()[1]
        rig.start_bridge("shed #1", text, *daemon.options, port=port, env=env)
        assert [manager.recv(64), manager.recv(64)] == [b"READY=1", b"WATCHDOG=1"]
        rig.until(lambda: rig.payloads("poll"))
        assert re.search(r"as p2d-bms_shed\S+ \(p[24], c1", rig.log("broker"))  # MQTT 3.1.1, and no queue
        base, deadline = next(iter(discovered().values()))["state_topic"].removesuffix("/state"), time.monotonic() + 60
        assert rig.payloads(f"{base}/availability") == [b"offline"]

        # The retained voltage is not used, so SOC is a guess, and must not be shown.
        rig.client.publish("bms/voltage", b"\xff" * 300_000)
        state = state_after(current=0.0)
        shown = rendered(discovered(), state)
        assert "soc_unknown" in state["flags"]
        assert (shown["soc"], shown["energy_wh"], shown["distrusted"]) == ("None", "None", "ON")
        assert "soc_unknown" in shown["flags"]
        assert "payload of 300000 bytes" in rig.log("shed #1")
        assert daemon.receive("estimate")[1]["current_a"] == 0

        state = state_after(voltage=3.75, current=-0.01)
        shown = rendered(entities := discovered(), state)
        assert shown["distrusted"] == "OFF"
        assert float(shown["soc"]) == pytest.approx(100 * state["soc"], abs=0.01)
        assert float(shown["soc"]) == pytest.approx(50, abs=10)
        assert float(shown["anode_potential_v"]) == pytest.approx(1000 * state["anode_potential_v"], abs=0.1)
        assert float(shown["charge_limit_a"]) == pytest.approx(state["charge_limit_a"], abs=0.01)
        assert shown["time_to_full_s"] == "None"
        assert "imbalance" not in shown
        assert rendered(entities, state | {"soc": 1.02})["soc"] == "100"
        assert len(rendered(entities, state | {"flags": flags.names(2**24 - 1)})["flags"]) == 255

        assert len({x["unique_id"] for x in entities.values()}) == len(entities)
        for topic, entity in entities.items():
            assert re.fullmatch(r"homeassistant/(binary_)?sensor/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config", topic)
            assert entity["availability_topic"] == f"{base}/availability"
            assert entity["expire_after"] == 60

        topic = next(reversed(entities))
        count = len(rig.payloads(topic))
        rig.client.publish("homeassistant/status", "online")
        rig.until(lambda: len(rig.payloads(topic)) > count)


def test_ids_that_differ_only_in_unsafe_characters_are_different_devices():
    first, second = (configurations("homeassistant", f"p2d-bms/{x}", x, (), 60) for x in ("a b", "a.b"))
    assert not first.keys() & second.keys()
