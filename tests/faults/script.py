"""Counts and holds a process's solves, so that a fault lands at a chosen point.

Workers load this as a Dask preload, and `python -m tests.faults.script ARGUMENTS` is the command
with it loaded. Processes and their test talk through files in the folder that `FAULT_SCRIPT` names.
"""

import itertools
import os
import runpy
import signal
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

from tests.seams import step_in

VARIABLE = "FAULT_SCRIPT"
PATIENCE = 180  # seconds, after which a test that would hang fails
_FOR_GOOD = SimpleNamespace(setattr=setattr)  # in place of `monkeypatch`, outside a test


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
    return found


class Script:
    def __init__(self, folder):
        self.folder = Path(folder)

    def hold_after(self, solves, until=10**6):
        """Let this many solves pass, in all processes together. Later ones wait for `release`."""
        (self.folder / "next-hold").write_text(f"{solves} {until}")
        (self.folder / "next-hold").replace(self.folder / "hold")

    def release(self):
        (self.folder / "hold").unlink(missing_ok=True)

    def held(self):
        """Return the process id of each solve that was made to wait."""
        return [int(path.name.split("-")[2]) for path in self.folder.glob("held-*")]

    def solved(self):
        """Count how often each country was solved."""
        return Counter(path.name.split("-")[2] for path in self.folder.glob("solved-*"))

    def kill_after_moves(self, moves, number=signal.SIGKILL):
        """A process that survives the signal waits for `resume_moves`."""
        (self.folder / "signal").write_text(str(number.value))
        (self.folder / "moves").write_text(str(moves))

    def resume_moves(self):
        (self.folder / "signal").unlink()

    def _take_turn(self):
        turn = 0
        while True:
            try:
                (self.folder / f"turn-{turn}").touch(exist_ok=False)
                return turn
            except FileExistsError:
                turn += 1

    def _must_wait(self, turn):
        try:
            return turn in range(*map(int, (self.folder / "hold").read_text().split()))
        except FileNotFoundError:
            return False

    def pass_or_wait(self):
        turn = self._take_turn()
        if self._must_wait(turn):
            (self.folder / f"held-{turn}-{os.getpid()}").touch()
            wait_for(lambda: not self._must_wait(turn))
        return turn

    def install(self, patch=_FOR_GOOD):
        moved = itertools.count(1)

        def scripted_solve(solve, table, *arguments):
            turn = self.pass_or_wait()
            result = solve(table, *arguments)
            for country in set(table.to_pydict().get("country", ())):
                (self.folder / f"solved-{turn}-{country}").touch()
            return result

        def scripted_response(respond, *arguments):
            turn = self.pass_or_wait()
            result = respond(*arguments)
            (self.folder / f"solved-{turn}-shard").touch()
            return result

        def scripted_move(move, source, target):
            move(source, target)
            limit = self.folder / "moves"
            is_counted = limit.exists() and target.endswith(".parquet")
            if is_counted and next(moved) == int(limit.read_text()):
                limit.unlink()
                number = self.folder / "signal"
                os.kill(os.getpid(), int(number.read_text()))
                wait_for(lambda: not number.exists())

        step_in(patch, "solve_part", scripted_solve)
        step_in(patch, "solve_shard", scripted_response)
        step_in(patch, "move_file", scripted_move)


def dask_setup(worker):
    Script(os.environ[VARIABLE]).install()


if __name__ == "__main__":
    Script(os.environ[VARIABLE]).install()
    runpy.run_module("nnmint_dask", run_name="__main__")
