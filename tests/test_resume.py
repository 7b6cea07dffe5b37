"""Nothing is lost to a kill, a full disk or a second run."""

import contextlib
import errno
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import cli, command, environment, read_csv, run, stack, sweep, write_deck

import pdd

DECK = stack((1, -1e18), (2, 1e17), fine=0.02, heated=True)
DECK["mesh"]["y"] = [[0, 0.25], [1, 0.25]]
DECK["analysis"] = [
    *sweep("left", *np.linspace(0.5, 1, 12).tolist(), family={"contact": "right", "values": [0, 0.1, 0.2]}),
    {"name": "back", "type": "trace", "contact": "left", "until": {"voltage": 0.8}},
]


@pytest.fixture(scope="module")
def whole():
    return run(DECK)


def assert_same(folder, whole):
    resumed = pdd.open_result(folder)
    for analysis, record in whole.summary["analyses"].items():
        assert resumed.summary["analyses"][analysis]["fields"] == [list(entry) for entry in record["fields"]]
        for name, values in whole.table(analysis).items():
            np.testing.assert_allclose(resumed.table(analysis)[name], values, rtol=2e-6, atol=1e-13 * (name[0] == "Q"))
    np.testing.assert_allclose(resumed.fields("dc", 2)["potential"], whole.fields("dc", 2)["potential"], rtol=1e-8)


def signal_after_rows(deck, folder, rows, number, ranks):
    words = command("run", deck, "-o", folder, ranks=ranks)
    process = subprocess.Popen(words, env=environment(), stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    table = folder / "dc.csv"
    while process.poll() is None and not (table.exists() and table.read_text().count("\n") > rows):
        time.sleep(0.002)
    for entry in Path("/proc").glob("[0-9]*"):  # the ranks themselves, as a scheduler signals them
        with contextlib.suppress(OSError):
            line = (entry / "cmdline").read_text()
            if str(folder) in line and (number == signal.SIGKILL or not line.startswith("mpirun")):
                os.kill(int(entry.name), number)
    return process.communicate(timeout=120)[1], process.returncode


def test_killed_on_two_ranks_and_resumed_on_three(tmp_path, whole):
    deck, folder = write_deck(tmp_path / "deck.toml", DECK), tmp_path / "out"
    signal_after_rows(deck, folder, 14, signal.SIGKILL, ranks=2)
    assert pdd.open_result(folder).summary["status"] == "running"
    assert "resumed after row" in cli("run", deck, "-o", folder, "--resume", ranks=3).stdout
    assert_same(folder, whole)


def test_sigterm_saves_and_exits(tmp_path, whole):
    deck, folder = write_deck(tmp_path / "deck.toml", DECK), tmp_path / "out"
    message, status = signal_after_rows(deck, folder, 3, signal.SIGTERM, ranks=1)
    assert status == 143 and "--resume" in message
    pdd.run(deck, folder, resume=True)
    assert_same(folder, whole)


@pytest.mark.parametrize("writes", [1, 6, 7, 8, 9, 10, 40, 85])
def test_a_full_disk_loses_nothing(tmp_path, whole, monkeypatch, writes):
    count = iter(range(10**6))

    def sync(_):
        if next(count) >= writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(pdd.Error, match="No space left.*--resume"):
        patch.setattr(os, "fdatasync", sync)
        run(DECK, output=tmp_path)
    run(DECK, output=tmp_path, resume=True)
    assert_same(tmp_path, whole)


def test_a_changed_deck_is_not_resumed(tmp_path):
    deck = stack((1, 1e17))
    run(deck, output=tmp_path)
    with pytest.raises(pdd.InputError, match="doping.0.concentration: has changed"):
        run(deck, {"doping.0.concentration": 2e17}, output=tmp_path, resume=True)
    assert run(deck, output=tmp_path, resume=True).summary["analyses"]["dc"]["points"] == 1


def test_earlier_results_are_set_aside(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(stack((1, 1e17)), {"analysis": sweep("left", 0.1)}, output=tmp_path)
    result = run(stack((1, 1e17)), {"analysis": sweep("left", 0.2)}, output=tmp_path)
    assert "earlier-1" in result.summary["warnings"][0] and (tmp_path / "notes.txt").read_text() == "mine"
    assert (
        pdd.open_result(tmp_path / "earlier-1").table()["V_left"] == 0.1
        and read_csv(tmp_path / "dc.csv")["V_left"] == 0.2
    )
