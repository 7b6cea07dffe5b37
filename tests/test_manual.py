"""The examples, the report, and every snippet of the manual."""

import re
import shlex
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import cli, environment, run, stack, sweep

import pdd
from pdd import examples

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_tutorial(tmp_path):
    script = "".join(blocks("tutorial.md", "sh"))
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment(), check=True, stdin=subprocess.DEVNULL)
    assert pdd.open_result(tmp_path / "hot3d").table()["T_max"][-1] > 310 and (tmp_path / "hot3d/report.html").exists()


def test_api_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(blocks("api.md", "python")), names)
    assert names["stored"].table()["I_anode"][-1] > 0


@pytest.mark.parametrize("recipe", re.findall(r"^\|.*?\| `(-.*?)` \|", (DOCS / "solver.md").read_text(), re.MULTILINE))
def test_solver_recipes(recipe, tmp_path):
    deck = stack((1, -1e18), (1, 1e17), fine=0.02, heated=True)
    deck["mesh"]["y"] = [[0, 0.3], [1, 0.3]]
    deck["analysis"] = sweep("left", 0.8) + [{"name": "time", "type": "transient", "waveform": {}, "times": [1e-9]}]
    result = run(deck, petsc_options=shlex.split(recipe))
    assert not result.summary["warnings"] and result.table()["I_left"] == pytest.approx(
        run(deck).table()["I_left"], rel=1e-5
    )


@pytest.mark.parametrize("name", examples.titles())
def test_examples_are_valid(name):
    assert cli("check", name).stdout.endswith("The deck is valid.\n")


def test_soi_current_droops():
    currents = pdd.run("soi").table()["I_drain"]
    assert currents[-1] < 0.95 * currents.max()


def test_hemt_is_hottest_at_the_drain_edge_of_the_gate():
    x, y, _ = pdd.run("hemt").summary["analyses"]["output"]["peak"]["position"]
    assert abs(x - 1.5) < 0.1 and abs(y) < 0.03


def test_sic_diode_breaks_down_near_two_kilovolts(tmp_path):
    cli("run", "sic-diode", "--set", "analysis.breakdown.fields=last", "-o", tmp_path, ranks=2)
    assert 1500 < -pdd.open_result(tmp_path).table()["V_anode"][-1] < 2200


def test_finfet_switches_at_nearly_the_ideal_slope():
    currents = pdd.run(pdd.Deck.load("finfet", {"analysis.transfer.sweep.stop": 0.2})).table()["I_drain"]
    assert 59.5 < 200 / np.log10(currents[1] / currents[0]) < 70


def test_report_keeps_text_as_text(tmp_path):
    name = '<b>$\\x$ & "q",'
    deck = stack((1, -1e18), (1, 1e17), heated=True) | {"title": "<script>alert(1)</script>"}
    deck["contacts"][name] = deck["contacts"].pop("left")
    deck["analysis"] = sweep(name, 0.2, 0.8, type="ac", frequencies=[1e3, 1e9])
    deck["analysis"] += [
        {"name": "time", "type": "transient", "waveform": {name: [[0, 0.8], [1e-9, 0.9]]}, "times": [0, 1e-9]}
    ]
    deck["analysis"] += [{"name": "zth", "type": "thermal-impedance"}]
    assert f"I_{name}" in run(deck, output=tmp_path).table()
    cli("report", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "<b>" not in page and not re.search('src="(?!data:)', page)
    for figure in ("dc-gummel", "dc-capacitance", "dc-bands-x", "dc-heat-budget", "time-currents", "zth-impedance"):
        assert ElementTree.parse(tmp_path / f"figures/{figure}.svg") and (tmp_path / f"figures/{figure}.png").exists()
