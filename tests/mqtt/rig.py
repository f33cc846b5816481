"""A real Mosquitto broker on loopback, bridges as processes, and a client that listens to all topics."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from paho.mqtt import client as paho

from tests.support import COMMAND, ROOT

FOLDERS = Path(sys.executable).parent, os.environ["PATH"], "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"
MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join(map(str, FOLDERS)))
needs_broker = pytest.mark.skipif(not MOSQUITTO, reason="needs Mosquitto, which `make broker` installs")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port, self.heard = folder, free_port(), []

    def start(self, name, *command, **options):
        """Start a process, whose errors are appended to the log of that name."""
        with (self.folder / f"{name}.log").open("a") as log:
            process = self.enter_context(subprocess.Popen([*map(str, command)], cwd=ROOT, stderr=log, **options))
        self.callback(process.kill)
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not (result := condition()):
            if time.monotonic() > deadline:
                pytest.fail("\n".join(f"{x.name}:\n{x.read_text()[-2000:]}" for x in self.folder.glob("*.log")))
            time.sleep(0.02)
        return result

    def start_broker(self, settings="allow_anonymous true"):
        (self.folder / "broker.conf").write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {self.folder}/\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        (self.folder / "broker.log").write_text("")
        self.broker = self.start("broker", MOSQUITTO, "-c", self.folder / "broker.conf")
        self.until(lambda: " running" in self.log("broker"))

    def start_bridge(self, name, map_text, *options, port=None, **more):
        (path := self.folder / f"{name}.toml").write_text(map_text)
        broker = f"--broker=127.0.0.1:{port or self.port}"
        return self.start(name, *COMMAND, "mqtt", broker, "--map", path, f"--id={name}", *options, **more)

    def listen(self):
        self.client, subscribed = paho.Client(paho.CallbackAPIVersion.VERSION2), []
        self.client.on_connect = lambda *_: self.client.subscribe("#")
        self.client.on_subscribe = lambda *_: subscribed.append(True)
        self.client.on_message = lambda _client, _data, x: self.heard.append((x.topic, x.payload, x.retain))
        self.client.reconnect_delay_set(0.1, 0.1)
        self.client.connect("127.0.0.1", self.port)
        self.client.loop_start()
        self.callback(self.client.loop_stop)
        self.callback(self.client.disconnect)
        self.until(lambda: subscribed)

    def payloads(self, topic):
        return [payload for name, payload, _ in list(self.heard) if name == topic]

    def until_all(self, availability, *names):
        for name in names:
            self.until(lambda x=name: self.payloads(f"p2d-bms/{x}/availability")[-1:] == [availability.encode()])

    def next_state(self, name):
        count = len(self.payloads(topic := f"p2d-bms/{name}/state"))
        return json.loads(self.until(lambda: self.payloads(topic)[count:])[-1])
