"""Simulated logs in many spellings, with the damage that real files have."""

import datetime
import gzip
import random

_CLOCKS = (
    lambda t: t.isoformat(timespec="milliseconds"),
    lambda t: t.isoformat(" ") + "+02:00",
    lambda t: t.isoformat(timespec="microseconds").rstrip("0").rstrip(".") + "Z",
    lambda t: f"{t:%d.%m.%Y %H:%M:%S},{t.microsecond // 1000:03}",
    lambda t: f"{t.month}/{t.day}/{t.year} {t.hour % 12 or 12}:{t:%M:%S %p}",
    lambda t: f"{t:%a %b %d %H:%M:%S} CET {t.year}",
    lambda t: f"{t:%Y/%m/%d %H:%M:%S}:{t.microsecond // 1000:03}",
    lambda t: f"{t.day - 13}:{t:%H:%M:%S}",
    lambda t: f"{t.day - 13}d {t:%H:%M:%S.%f}",
    lambda t: f"{(t.day - 13) * 24 + t.hour}:{t:%M:%S.%f}"[:-4],
)
_NUMBERS = ("{:.3f}", "{:.7f}", "{:.12f}", "{!r}", "{:.6E}", "{:+.4f}", "{:10.4f}", "{:<9.2f}", "{:09.3f}", "{:g}")
_ODD_FIELDS = (
    *("", " ", "NaN", "n/a", "-", "+", ".", "-0", "5.", ".5", "1.2.3", "1_0", "1e999", "inf", "6553.5", "(2)", "2-"),
    *("3.7V", "1 234", "−1", "é", "４", '"', '""', 'a"b', '"1""2"', ' "3"', '"3" ', "1\0", "\t2", "1/2", "(", "x" * 70),
)


def write(path, seed):
    """Write a log of a few hundred rows, whose form and faults the seed chooses."""
    chance = random.Random(seed)
    separator = (",", ";", "\t", ",", "|", "  ", " ")[seed % 7]
    mark = chance.choice("..,")
    quotes = chance.choice([0, 0, 0.3, 1]) * (" " not in separator)
    clock = chance.choice([None, None, "two columns", chance.choice(_CLOCKS), chance.choice(_CLOCKS)])
    clock = None if separator == " " else clock
    indent = [""] * (chance.random() < 0.15 and " " not in separator)
    ending, comma = separator * chance.choice([0, 0, 1, 2]), separator + " " * (chance.random() < 0.2)
    spellings = chance.choices(_NUMBERS, k=4)

    def line(fields):
        fields = [f'"{x}"' if chance.random() < quotes or (separator == "," and "," in x) else x for x in fields]
        return comma.join(indent + fields) + ending

    times = ["Date", "Time"] if clock == "two columns" else ["Time"]
    header = line([*times, "Current(A)", "Voltage(V)", "Capacity(Ah)", "Mode", "Temperature(C)"])
    lines = ['Made by "a logger', ""] * chance.randrange(2) + [header]
    start, step_s = datetime.datetime(2024, 1, 13, 23, 58), chance.choice([0.25, 1, 1, 40])
    seconds = charge_ah = current_a = 0.0
    for row in range(chance.randrange(150, 300)):
        current_a = chance.choice([0, -2, 1.5, chance.uniform(-3, 3)]) if row % 15 == 0 else current_a
        interval_s = step_s * chance.choices([1, 0, -3, 10, 400], [200, 2, 1, 1, 1])[0]
        seconds, charge_ah = seconds + interval_s, charge_ah + current_a * interval_s / 3600
        now = start + datetime.timedelta(seconds=seconds)
        stamps = [f"{now:%Y-%m-%d}", f"{now:%H:%M:%S.%f}"] if clock == "two columns" else [clock(now)] if clock else []
        readings = current_a, 3.7 + 0.03 * current_a + chance.gauss(0, 1e-3), charge_ah, chance.gauss(25, 0.3)
        *numbers, celsius = (x.format(y).replace(".", mark) for x, y in zip(spellings, readings, strict=True))
        mode = "Rest" if not current_a else "Charge" if current_a > 0 else "Discharge"
        fields = [*(stamps or [str(seconds).replace(".", mark)]), *numbers, mode, celsius]
        if row > 20 and chance.random() < 0.08:
            fields[chance.randrange(len(fields))] = chance.choice(_ODD_FIELDS)
        lines.append(line(fields))
        if row > 20 and chance.random() < 0.05:
            others = "", header, separator * 6, "# paused", "\0" * 9, line([*fields, "7"]), line(fields[:-1])
            lines.append(chance.choice([*others, "1" + lines[-1], '"' + lines[-1].replace('"', '""') + '"']))
    newline = chance.choice(["\n", "\r\n", "\r"])
    text = newline.join(lines)[: chance.choice([None, -15])] + chance.choice(["", newline, newline * 200, "\0" * 700])
    data = text.encode(chance.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]), "replace")
    path.write_bytes(gzip.compress(data) if chance.random() < 0.2 else data)
    return path
