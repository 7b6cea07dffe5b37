#!/usr/bin/env python3
"""Time pdd and DEVSIM on the same grids and biases, check that they agree, and print the ratios.

    python3 -m venv peer && peer/bin/pip install devsim mkl numpy
    scripts/with-env python scripts/benchmark.py peer/bin/python [CASE...]

Each is a whole process on all cores. A case is a folder of tests/reference.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import pdd
from pdd.materials.laws import Conditions
from pdd.mesh.build import build_mesh

SCRIPTS = Path(__file__).parent
CORES = len(os.sched_getaffinity(0))
# Path simplices of a grid's cells: their Voronoi volumes are the grid's own.
SIMPLICES = {
    "line": [(0, 1)],
    "quad": [(0, 1, 2), (0, 3, 2)],
    "hexahedron": [(0, 1, 2, 6), (0, 3, 2, 6), (0, 3, 7, 6), (0, 4, 7, 6), (0, 4, 5, 6), (0, 1, 5, 6)],
}


def problem(deck: Path) -> dict[str, Any]:
    """The deck, spelt out for benchmark_devsim.py: isothermal, of one semiconductor and perhaps an insulator."""
    model = pdd.Deck.load(deck)._model
    mesh = build_mesh(model)
    (cells,), voronoi, kinds = mesh.cells.cells, mesh.voronoi, np.array(model.region_kinds())
    simplices = cells.nodes[:, SIMPLICES[cells.shape]]
    volume, net = voronoi.site_values["volume"], voronoi.site_values["donors"] - voronoi.site_values["acceptors"]
    volume = volume * (kinds[voronoi.site_region] == "semiconductor")
    materials = {model.kind(region): model.material(region.material) for region in model.regions.values()}
    points = [
        {name: setting.voltage for name, setting in (analysis.bias | point).items()}
        for analysis in model.analysis
        for point in analysis.sweep.settings()
    ]
    return {
        "points": voronoi.points.tolist(),
        "cells": {
            kind: simplices[kinds[cells.region] == kind].reshape(-1, simplices.shape[2]).tolist() for kind in materials
        },
        "doping": (
            np.bincount(voronoi.site_node, volume * net) / (np.bincount(voronoi.site_node, volume) + 1e-300)
        ).tolist(),
        "materials": {kind: {key: law(Conditions(300.0)) for key, law, _ in m.laws()} for kind, m in materials.items()},
        "contacts": {
            name: {"nodes": voronoi.site_node[surface.sites[:, 0]].tolist(), "work_function": contact.work_function}
            for (name, contact), surface in zip(model.contacts.items(), voronoi.contacts, strict=True)
        },
        "biases": points,
        "analyses": [analysis.name for analysis in model.analysis],
    }


def timed(*words: object) -> float:
    """The best of up to five runs, as many as begin within half a minute."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 30:
        start = time.perf_counter()
        subprocess.run([str(word).format(run=len(times)) for word in words], check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - start)
    return min(times)


def compare(peer: str, case: str, folder: Path) -> bool:
    deck = SCRIPTS.parent / "tests" / "reference" / case / "deck.toml"
    spelt = problem(deck)
    (folder / "problem.json").write_text(json.dumps(spelt))
    launcher = ["mpirun", "-n", CORES] if len(spelt["points"]) > 1000 else []
    ours = timed(*launcher, "pdd", "run", deck, "-o", folder / "{run}")
    theirs = timed(peer, SCRIPTS / "benchmark_devsim.py", folder / "problem.json", folder / "answer.json")
    answer, summary = (json.loads((folder / name).read_text()) for name in ("answer.json", "1/summary.json"))
    rows = [
        row for name in spelt["analyses"] for row in csv.DictReader((folder / f"0/{name}.csv").read_text().splitlines())
    ]
    pairs = [
        (float(row[f"I_{name}"]), current)
        for row, found in zip(rows, answer["currents"], strict=True)
        for name, current in found.items()
    ]
    error = max(abs(theirs / ours - 1) for ours, theirs in pairs if abs(ours) > 1e-9)
    print(
        f"{case}: pdd {ours:.1f} s, {summary['peak_memory_mb']:.0f} MB; "
        f"DEVSIM {theirs:.1f} s, {answer['memory_mb']:.0f} MB; "
        f"ratio {theirs / ours:.1f}; currents above 1 nA differ by {error:.0e}",
        flush=True,
    )
    return error < 1e-3


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        cases = sys.argv[2:] or ["diode1d", "bjt2d", "mosfet2d", "diode3d"]
        verdicts = [compare(sys.argv[1], case, Path(tempfile.mkdtemp(dir=scratch))) for case in cases]
    sys.exit(not all(verdicts))
