#!/usr/bin/env python3
"""Run the reference 3D HBT at several sizes and rank counts, and print its costs.

scripts/with-env python scripts/scaling.py REFINE:RANKS...
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

DECK = Path(__file__).parents[1] / "tests/reference/hbt3d/deck.toml"

for case in sys.argv[1:] or ["1:2", "2:1", "2:2"]:
    refine, ranks = case.split(":")
    with tempfile.TemporaryDirectory() as folder:
        words = ["mpirun", "-n", ranks, "pdd", "run", DECK, "-o", folder, "--set", f"mesh.refine={refine}", "-log_view"]
        crowded = {"OMPI_MCA_mpi_yield_when_idle": "1"} if int(ranks) > len(os.sched_getaffinity(0)) else {}
        log = subprocess.run(words, check=True, capture_output=True, text=True, env=os.environ | crowded).stdout
        summary = json.loads(Path(folder, "summary.json").read_text())
    nodes, seconds, work = summary["nodes"], summary["seconds"], summary["analyses"]["output"]
    assembly = next(float(line.split()[3]) for line in log.splitlines() if line.startswith("Assembly "))
    print(
        f"refine {refine} on {ranks}: {nodes:,} nodes, {seconds:.1f} s, {summary['newton_iterations']} Newton steps, "
        f"{1e6 * seconds / nodes / summary['newton_iterations']:.1f} us per node and step, "
        f"{work['linear_iterations'] / work['newton_iterations']:.1f} linear iterations per step, "
        f"{summary['peak_memory_mb'] * 2**20 / nodes / 1e3:.1f} kB per node, "
        f"{assembly / seconds:.0%} in assembly",
        flush=True,
    )
