"""A fleet whose files vanish, return and change, and whose processes are killed, all by a seed."""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time

from p2d_bms.cli import main
from tests.fleet.nights import OPTIONS, night, results, write_day

VEHICLES, DAYS = ("a", "b"), 8
# A client is forked from a process that has done the imports, so that a night takes a fraction of a second.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["p2d_bms.cli.replay", "p2d_bms.fleet.vehicle", "p2d_bms.life.forecast", "distributed"])


def _client(arguments, writes):
    """Run the command, and die just before the file is renamed or removed that follows so many `writes`."""

    def count(event, _):
        nonlocal writes
        if event in ("os.rename", "os.remove") and (writes := writes - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(count)
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere), contextlib.redirect_stderr(nowhere):
        sys.exit(main(arguments))


class Chaos:
    def __init__(self, folder, seed, cluster, workers):
        self.folder, self.random, self.cluster, self.workers = folder, random.Random(seed), cluster, workers
        self.logs, self.out = folder / "logs", folder / "out"
        self.currents = {(name, 0): -2.0 for name in VEHICLES}  # what each log that has arrived truly holds
        self.deleted = set()  # for good
        self.kills = []
        self.restore(self.currents)

    def path(self, name, day):
        return self.logs / name / f"{day}.csv"

    def restore(self, logs):
        for name, day in set(logs) - self.deleted:
            self.path(name, day).unlink(missing_ok=True)
            write_day(self.path(name, day), day, self.currents[name, day])

    def disturb(self):
        """Let a log arrive, perhaps early, and do something to another."""
        name = self.random.choice(VEHICLES)
        if to_come := [day for day in range(DAYS) if (name, day) not in self.currents]:
            log = name, self.random.choice(to_come[:1] * 3 + to_come[:2])
            self.currents[log] = -2.0
            self.restore([log])
        log = self.random.choice(sorted(self.currents.keys() - self.deleted))
        path, fate = self.path(*log), self.random.choice(["vanish", "link", "garble", "cut", "change", "result", "all"])
        if fate == "change":
            self.currents[log] = self.random.choice([-2.0, -1.5, -2.25])
        self.restore(self.currents if fate == "all" else [log])
        if fate in ("vanish", "link"):
            path.unlink()
        if fate == "link":
            path.symlink_to(self.folder / "unmounted")
        elif fate == "garble":
            path.write_bytes(self.random.randbytes(40))
        elif fate == "cut":
            path.write_text("".join(path.read_text().splitlines(keepends=True)[:4]))
        elif fate == "result":
            (self.out / log[0] / f"{path.name}.estimates.csv").unlink(missing_ok=True)

    def start(self, *options, writes=10**9):
        arguments = "replay", self.logs, "--by-folder", *OPTIONS, "--out", self.out, *options
        client = _FORKS.Process(target=_client, args=([*map(str, arguments)], writes), daemon=True)
        client.start()
        return client

    def finish(self, client):
        client.join(200)
        assert client.exitcode in (0, 2, -signal.SIGKILL)
        self.kills += ["client"] * (client.exitcode < 0)

    def night_here(self):
        self.finish(self.start(*["--redo"] * (self.random.random() < 0.15), writes=self.random.randrange(1, 30)))

    def night_on_the_cluster(self, victim):
        """Kill the client or a worker once a result is being written. A killed client's tasks run on."""
        drafts = set(self.out.glob("*/.*.partial"))
        client, deadline = self.start("--scheduler", self.cluster.address, "--redo"), time.monotonic() + 200
        while client.is_alive() and set(self.out.glob("*/.*.partial")) <= drafts:
            assert time.monotonic() < deadline
            time.sleep(0.001)
        time.sleep(self.random.uniform(0, 0.02))
        if victim == "client":
            client.kill()
        else:
            self.workers.pop(self.random.randrange(len(self.workers))).kill()
            self.workers.append(self.cluster.add_worker())
            self.kills.append("worker")
        self.finish(client)

    def delete_old_logs(self):
        """After a night on which all went well, delete all but the last two logs, as an operator would."""
        self.restore(self.currents)
        night(self.logs, self.out)
        for name in VEHICLES:
            days = sorted(day for own, day in self.currents if own == name)
            if days == list(range(len(days))):
                for day in days[:-2]:
                    self.path(name, day).unlink(missing_ok=True)
                    self.deleted.add((name, day))

    def play(self):
        """Return the results after all the nights, and those of one run over the logs as they are at the end."""
        nights = ["here"] * 9 + ["client", "worker"]
        self.random.shuffle(nights)
        nights.insert(self.random.randrange(3, 8), "deletion")
        for kind in nights:
            self.disturb(), self.disturb()
            if kind == "deletion":
                self.delete_old_logs()
            elif kind == "here":
                self.night_here()
            else:
                self.night_on_the_cluster(kind)
        self.restore(self.currents)
        night(self.logs, self.out)
        clean = self.folder / "clean"
        for (name, day), current_a in self.currents.items():
            write_day(clean / "logs" / name / f"{day}.csv", day, current_a)
        night(clean / "logs", clean / "out")
        found = results(self.out), results(clean / "out")
        shutil.rmtree(clean)
        return found
