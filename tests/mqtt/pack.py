"""A simulated pack that publishes ten times a second, both as stamped JSON and as ESPHome's topics for a JK BMS.

    python -m tests.mqtt.pack PORT

Each line of the output is a JSON message that it has published. On SIGTERM it waits until the broker has them all,
and ends without disconnecting, so that its last will is published.
"""

import json
import math
import os
import signal
import sys
import time

from paho.mqtt import client as paho

from p2d_bms import Stepper, load_cell

CELLS, SOC, PERIOD_S = 6, 0.7, 0.1


def main(port):
    model, stopping = Stepper(load_cell("lg-m50"), SOC), []
    model.step(0.0, PERIOD_S)
    signal.signal(signal.SIGTERM, lambda *_: stopping.append(True))
    client, acknowledged, numbers = paho.Client(paho.CallbackAPIVersion.VERSION2), set(), set()
    client.will_set("jk-bms/status", "offline", retain=True)
    client.on_connect = lambda *_: client.publish("jk-bms/status", "online", retain=True)
    client.on_publish = lambda _client, _data, number, *_: acknowledged.add(number)
    client.reconnect_delay_set(0.2, 0.2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    while not stopping:
        time.sleep(PERIOD_S)
        now_s = time.time()
        amperes = round(-3 + 2 * math.sin(now_s), 3)
        output = model.step(amperes, PERIOD_S)
        millivolts = [round(1e3 * output.voltage_v) + k for k in range(CELLS)]
        message = {"time": now_s, "pack": {"current": amperes}, "cells_mv": millivolts, "temperatures": [24, 26]}
        numbers.add(client.publish("bms/state", json.dumps(message), qos=1).mid)
        print(json.dumps(message | {"soc": output.soc}), flush=True)
        values = {f"cell_voltage_{k + 1}": x / 1e3 for k, x in enumerate(millivolts)}
        values |= {"current": amperes, "temperature_sensor_1": 24, "temperature_sensor_2": "nan"}
        for name, value in values.items():
            client.publish(f"jk-bms/sensor/jk-bms_{name}/state", str(value), retain=True)
    while not numbers <= acknowledged:
        time.sleep(0.01)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]))
