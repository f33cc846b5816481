"""A simulated pack's frames. As a program, it is that pack behind a serial adapter (slcan) on a pseudo-terminal.

    python -m tests.can.bus LINK FRAMES_A_SECOND

LINK becomes a link to the terminal. Each line of the output is JSON: a frame that was received, or the pack's truth.
SIGUSR1 turns its frames off and on again.
"""

import json
import math
import os
import pty
import select
import signal
import sys
import time
import tty
from contextlib import suppress
from pathlib import Path

import cantools

from p2d_bms import Stepper, load_cell

CELLS, SOC = 6, 0.7
DBC = """VERSION ""
BO_ 256 Pack: 4 BMS
 SG_ Current : 0|24@1- (1,0) [0|0] "mA" Vector__XXX
BO_ 2147484161 Cells: 8 BMS
 SG_ Group M : 0|8@1+ (1,0) [0|0] "" Vector__XXX
{cells}
 SG_ Temp1 m2 : 8|8@1+ (0.5,-40) [0|0] "degC" Vector__XXX
 SG_ Temp2 m2 : 16|8@1+ (0.5,-40) [0|0] "degC" Vector__XXX
BO_ 768 Other: 8 BMS
 SG_ Speed : 0|8@1+ (1,0) [0|0] "km/h" Vector__XXX
VAL_ 256 Current -8388608 "SNA";
""".format(
    # Their numbers run from 8 to 13, so that the order of the names is not that of the cells.
    cells="\n".join(
        f' SG_ Cell{k + 8} m{k // 3} : {8 + 16 * (k % 3)}|16@1+ (1,0) [0|0] "mV" Vector__XXX' for k in range(CELLS)
    )
)
MAP = 'current = "Pack.Current"\ncell_voltages = "Cell*"\ncell_temperatures = "Temp*"\n'
DATABASE = cantools.database.load_string(DBC)


def files(folder, mapping=MAP):
    """Write the DBC file and the map, and return the options that name them."""
    (folder / "pack.dbc").write_text(DBC)
    (folder / "pack.toml").write_text(mapping)
    return ["--dbc", folder / "pack.dbc", "--map", folder / "pack.toml"]


def current_frame(amperes):
    return 0x100, False, DATABASE.encode_message("Pack", {"Current": round(1e3 * amperes)})


def cells_frame(group, volts):
    """Each cell is a millivolt above the one before."""
    values = {f"Cell{k + 8}": round(1e3 * volts) + k for k in range(3 * group, 3 * group + 3)}
    return (
        0x201,
        True,
        DATABASE.encode_message("Cells", {"Group": group} | (values if group < 2 else {"Temp1": 24, "Temp2": 26})),
    )


def _line(identifier, is_extended, data):
    head = f"T{identifier:08X}" if is_extended else f"t{identifier:03X}"
    return f"{head}{len(data)}{data.hex().upper()}\r".encode()


def main(link, frames_a_second):
    """The current comes every 10 ms, and the other frames fill the rate."""
    master, slave = pty.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    model, on, received, unsent = Stepper(load_cell("lg-m50"), SOC), [True], b"", b""
    signal.signal(signal.SIGUSR1, lambda *_: on.append(not on.pop()))
    Path(link).unlink(missing_ok=True)
    Path(link).symlink_to(os.ttyname(slave))
    is_open, tick, sent, charge_as, began = False, 0, 0, 0.0, time.monotonic()
    while True:
        if select.select([master], [], [], max(began + tick / 100 - time.monotonic(), 0))[0]:
            *lines, received = (received + os.read(master, 65536)).split(b"\r")
            for line in lines:
                is_open = {b"O": True, b"C": False}.get(line, is_open)
                if line.startswith(b"t"):
                    print(json.dumps({"id": int(line[1:4], 16), "data": line[5:].decode()}), flush=True)
            continue
        tick += 1
        amperes = round(-4 + 3 * math.sin(tick / 37), 3) * (on[0] and is_open)
        output = model.step(amperes, 0.01)
        if on[0] and is_open:
            others = [cells_frame((tick + k) % 3, output.voltage_v) for k in range(frames_a_second // 100 - 1)]
            unsent += b"".join(_line(*frame) for frame in [current_frame(amperes), *others])
            sent, charge_as = sent + 1 + len(others), charge_as + amperes / 100
        with suppress(BlockingIOError):
            unsent = unsent[os.write(master, unsent) :]
        if tick % 10 == 0:
            print(
                json.dumps({"soc": output.soc, "frames": sent, "charge_as": charge_as, "unsent": len(unsent)}),
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
