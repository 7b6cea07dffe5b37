#!/usr/bin/env python3
"""The memory-bandwidth bound of a Newton step of the reference 3D HBT, and a projection to 1,000 ranks.

    scripts/with-env python scripts/cost_model.py

Work, messages and time are counted in a run at refine 2 on 2 ranks, without a coarser mesh.
Halos are those of the refine 3 mesh in 1,000 parts.
"""

import re
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scaling import DECK, run

import pdd
from pdd.mesh.build import build_mesh
from pdd.mesh.distribution.partition import partition

RANKS = 1000
# Assumed of the cluster: seconds per message, per byte, and per reduction over all ranks.
LATENCY, PER_BYTE, REDUCTION = 2e-6, 1e-10, 2e-5
ENTRY = 12  # bytes of a matrix entry: its value and its column
SITE = 64 * 8  # bytes of a heated semiconductor site's state


def stream(_: int) -> float:
    """Bytes per second, of a sum over arrays that no cache holds."""
    a, b = np.ones((2, 40_000_000))
    start = time.perf_counter()
    for _ in range(40):
        b += a
    return 40 * 3 * a.nbytes / (time.perf_counter() - start)


def halo(refine: int) -> tuple[int, int, int]:
    """The nodes of the mesh, and the most ghosts and neighbours that any part has."""
    mesh = build_mesh(pdd.Deck.load(DECK, {"mesh.refine": refine})._model).voronoi
    edges = mesh.site_node[mesh.edges]
    owner = partition(mesh.points, edges, mesh.coupling, RANKS, np.ones(len(mesh.points), int))
    here, there = np.r_[edges, edges[:, ::-1]][np.tile(owner[edges[:, 0]] != owner[edges[:, 1]], 2)].T
    most = (np.bincount(np.unique(np.c_[owner[here], far], axis=0)[:, 0]).max() for far in (there, owner[there]))
    return len(mesh.points), *most


def main() -> None:
    fields = ("potential", "electrons", "holes", "temperature")
    statistics = [f"-fieldsplit_{field}_pc_hypre_boomeramg_print_statistics" for field in fields]
    summary, log = run(2, 2, "-pdd_coarse_start", "0", *statistics)
    nodes, work = summary["nodes"], summary["analyses"]["output"]
    steps, columns = work["newton_iterations"], {"calls": 1, "flops": 5, "messages": 7}

    def per_step(event: str, column: str) -> float:
        """Calls and flops are those of one rank, and messages those of both."""
        return float(re.findall(rf"^{event} .*", log, re.MULTILINE)[0].split()[columns[column]]) / steps

    complexity = np.mean([float(x) for x in re.findall(r"operator = (\S+)", log)])
    levels = np.mean([int(x) for x in re.findall(r"Num levels = (\d+)", log)])
    sweeps = per_step("KSPSolve_FS_0", "calls")

    # Each array is counted once for each pass that must read or write it. A node has 80 entries, 7 in each field's own
    # block. An entry takes two flops, and the log counts one rank of two.
    hierarchy = 7 * ENTRY * complexity
    traffic = {
        "assembly": 2 * SITE + 80 * ENTRY,
        "products": per_step("MatMult", "flops") * ENTRY / nodes,
        "multigrid": sweeps * len(fields) * 3 * hierarchy + per_step("PCSetUp", "calls") * 2 * hierarchy,
        "orthogonalization": per_step("KSPGMRESOrthog", "flops") * 8 / nodes,
    }
    with ProcessPoolExecutor(2) as pool:
        bandwidth = sum(pool.map(stream, range(2)))
    bound, taken = sum(traffic.values()) / bandwidth, work["seconds"] / nodes / steps
    print("kB per node and step:", ", ".join(f"{name} {size / 1e3:.1f}" for name, size in traffic.items()))
    print(f"{bandwidth / 1e9:.0f} GB/s bound a step at {1e6 * bound:.1f} us per node; it takes {1e6 * taken:.1f} us")

    # hypre's messages are not in PETSc's log: two sweeps, a residual and two transfers on each level.
    exchanges = per_step("KSPSolve", "messages") / 2 + sweeps * len(fields) * 5 * levels
    reductions = float(re.findall(r"MPI Reductions: +(\S+)", log)[0]) / steps
    counted, ghosts, neighbours = halo(3)
    print(f"A step: {sweeps:.1f} sweeps of {levels:.0f} levels, {exchanges:.0f} exchanges, {reductions:.0f} reductions")
    print(f"{counted:,} nodes in {RANKS} parts: at most {ghosts} ghosts and {neighbours} neighbours")
    for size in (counted, 10_000_000, 50_000_000):
        halo_bytes = 8 * ghosts * (size / counted) ** (2 / 3)
        compute = 2 * taken * size / RANKS
        waiting = exchanges * (neighbours * LATENCY + halo_bytes * PER_BYTE) + reductions * REDUCTION
        print(f"{size:,} nodes: {compute:.3f} s of work and {waiting:.3f} s of messages in a step")


if __name__ == "__main__":
    main()
