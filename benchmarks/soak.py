"""Kill node processes and the coordinator at random moments, and insist on the undisturbed result every time."""

import argparse
import contextlib
import itertools
import json
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import psutil

_NETCOST = [sys.executable, "-m", "netcost"]
_RUN = ["run", "paper-i", "--rho=auto", "--c=auto", "--iterations=250", "--max-restarts=1000", "--hang-timeout=0.5"]
_MOMENTS = ("launch", "iterating", "checkpoint", "recovery")
_PATIENCE = 120.0


def _alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


class Round:
    """One run directory, resumed as often as its coordinator is killed."""

    def __init__(self, folder: Path, chance: random.Random) -> None:
        self.folder, self._chance = folder, chance
        self._seen: set[psutil.Process] = set()
        self._start()

    def _start(self) -> None:
        begun = (self.folder / "run.json").exists()
        arguments = ["resume", str(self.folder)] if begun else [*_RUN, "--delay=1", f"--out={self.folder}"]
        self.coordinator = psutil.Popen([*_NETCOST, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def nodes(self) -> list[psutil.Process]:
        found = []
        with contextlib.suppress(psutil.Error):
            family = self.coordinator.children(recursive=True)
            self._seen.update(family)
            found = [p for p in family if p.ppid() != self.coordinator.pid and p.status() != psutil.STATUS_STOPPED]
        return found

    def events(self, name: str) -> int:
        with contextlib.suppress(OSError):
            return (self.folder / "logs" / "coordinator.jsonl").read_text().count(f'"event": "{name}"')
        return 0

    def until(self, condition: Callable[[], object]) -> bool:
        """False if the run ends first."""
        deadline = time.monotonic() + _PATIENCE
        while self.coordinator.poll() is None and not condition():
            assert time.monotonic() < deadline, f"{self.folder}: the run hangs"
            time.sleep(0.0005)
        return self.coordinator.poll() is None

    def strike(self, moment: str, victim: str) -> list[tuple[str, str]]:
        """Wait for the moment, and kill. Returns what was killed when."""
        struck = []
        if moment == "launch":
            self.until(self.nodes)
        elif moment == "checkpoint":
            begun = self.events("saving")
            self.until(lambda: self.events("saving") > begun)
        else:
            time.sleep(self._chance.uniform(0.3, 1.0))
        if moment == "recovery":
            lost, struck = self.events("lost"), self._kill("iterating", "node")
            self.until(lambda: self.events("lost") > lost)
        return struck + self._kill(moment, victim)

    def _kill(self, moment: str, victim: str) -> list[tuple[str, str]]:
        if not self.until(self.nodes):
            return []
        try:
            if victim == "coordinator":
                self.coordinator.kill()
                if self.coordinator.wait() == 0:
                    return []
                self._expect_no_orphans()
                self._start()
            else:
                self._chance.choice(self.nodes()).send_signal(signal.SIGKILL if victim == "node" else signal.SIGSTOP)
        except (psutil.NoSuchProcess, IndexError):
            return []
        return [(victim, moment)]

    def finish(self) -> None:
        self.until(lambda: False)
        assert self.coordinator.returncode == 0, (self.folder / "result.json").read_text()
        self._expect_no_orphans()

    def _expect_no_orphans(self) -> None:
        deadline = time.monotonic() + 20
        while orphans := list(filter(_alive, self._seen)):
            assert time.monotonic() < deadline, f"{self.folder}: {orphans} were left"
            time.sleep(0.01)


def soak(kills: int, seed: int, folder: Path) -> Counter[tuple[str, str]]:
    """How many of each victim were killed at each moment. Fails on a wrong result, a hang or an orphan."""
    chance, struck, calm = random.Random(seed), Counter[tuple[str, str]](), folder / "calm"
    subprocess.run([*_NETCOST, *_RUN, f"--out={calm}"], check=True, capture_output=True)
    for number in itertools.count():
        if struck.total() >= kills:
            break
        run = Round(folder / f"run-{number}", chance)
        for moment in ("launch", *chance.choices(_MOMENTS[1:], k=4)):
            struck.update(
                run.strike(moment, chance.choice(["node", "node", "stopped node", "coordinator", "coordinator"]))
            )
        run.finish()
        assert json.loads((run.folder / "result.json").read_text())["status"] == "completed"
        for name in ("solution.csv", "metrics.csv"):
            assert (run.folder / name).read_bytes() == (calm / name).read_bytes(), f"{run.folder / name} differs"
    return struck


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        counts = soak(options.kills, options.seed, Path(scratch))
    for (victim, moment), count in sorted(counts.items()):
        print(f"{count:>4}  {victim}, during {moment}")
    print(f"{counts.total()} kills: no wrong result, no hang, no orphan")
