"""`watch --web` as a process, and producers that keep a daemon's ids live."""

import json
import subprocess
import threading
import time
from contextlib import contextmanager
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import msgpack
import zmq

from tests.support import COMMAND

fetch = build_opener(ProxyHandler({})).open


@contextmanager
def serving(*options, address="0"):
    """Yield the page's URL."""
    command = [*COMMAND, "watch", "--web", address, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()
            assert process.wait(20) == 0
            assert "Traceback" not in process.stderr.read()


def state(url, holds=lambda view: True, **query):
    """Return the first view for which `holds` is true."""
    deadline = time.monotonic() + 60
    while not holds(view := json.load(fetch(f"{url}state?{urlencode(query)}", timeout=30))):
        assert time.monotonic() < deadline, view
        time.sleep(0.05)
    return view


@contextmanager
def producing(endpoint, samples):
    """Send each id's sample five times a second. The test may change `samples`, which maps ids to readings."""
    stopping = threading.Event()

    def produce():
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.linger = 0
            socket.connect(endpoint)
            time_s = 0
            while not stopping.wait(0.2):
                time_s += 1
                for name, sample in list(samples.items()):
                    socket.send(msgpack.packb({"id": name, "time_s": time_s} | sample))

    thread = threading.Thread(target=produce)
    thread.start()
    try:
        yield samples
    finally:
        stopping.set()
        thread.join()
