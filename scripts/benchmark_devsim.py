"""DEVSIM's side of benchmark.py, with MKL Pardiso on all cores:  python benchmark_devsim.py PROBLEM.json ANSWER.json"""

import ctypes
import itertools
import json
import os
import resource
import sys
from pathlib import Path

import numpy as np

LIBRARIES = Path(sys.prefix, "lib")
os.environ["DEVSIM_MATH_LIBS"] = str(next(LIBRARIES.glob("libmkl_rt.so*")))
os.environ |= {"MKL_NUM_THREADS": str(len(os.sched_getaffinity(0))), "MKL_THREADING_LAYER": "TBB"}
ctypes.CDLL(str(next(LIBRARIES.glob("libtbb.so.??"))))
import devsim  # noqa: E402

PROBLEM = json.loads(Path(sys.argv[1]).read_text())
CELLS = {kind: np.array(cells) for kind, cells in PROBLEM["cells"].items()}
SILICON, DIMENSION = PROBLEM["materials"]["semiconductor"], CELLS["semiconductor"].shape[1] - 1
BULK, VT = {"device": "d", "region": "semiconductor"}, 300 * 8.617333262e-5
HOME = {name: "insulator" if c["work_function"] else "semiconductor" for name, c in PROBLEM["contacts"].items()}


def facets_among(kind: str, nodes: np.ndarray) -> np.ndarray:
    facets = np.sort(CELLS[kind][:, list(itertools.combinations(range(DIMENSION + 1), DIMENSION))], axis=2).reshape(
        -1, DIMENSION
    )
    return np.unique(facets[np.isin(facets, nodes).all(axis=1)], axis=0)


def build() -> None:
    groups = CELLS | {name: facets_among(HOME[name], c["nodes"]) for name, c in PROBLEM["contacts"].items()}
    if "insulator" in CELLS:
        groups["joint"] = facets_among("insulator", CELLS["semiconductor"])
    elements = [
        n for k, group in enumerate(groups.values()) for cell in group.tolist() for n in (len(cell) - 1, k, *cell)
    ]
    devsim.create_gmsh_mesh(
        mesh="m", coordinates=np.ravel(PROBLEM["points"]).tolist(), physical_names=list(groups), elements=elements
    )
    for kind in CELLS:
        devsim.add_gmsh_region(mesh="m", gmsh_name=kind, region=kind, material=kind)
    for name, kind in HOME.items():
        devsim.add_gmsh_contact(mesh="m", gmsh_name=name, name=name, region=kind, material="metal")
    if "joint" in groups:
        devsim.add_gmsh_interface(
            mesh="m", gmsh_name="joint", name="joint", region0="semiconductor", region1="insulator"
        )
    devsim.finalize_mesh(mesh="m")
    devsim.create_device(mesh="m", device="d")


def models(define: object, text: str, **where: str) -> None:
    for line in text.split(";"):
        name, equation = map(str.strip, line.split("="))
        define(name=name, equation=equation, **({"device": "d"} | where))


def unknown(kind: str, name: str) -> None:
    devsim.node_solution(device="d", region=kind, name=name)
    devsim.edge_from_node_model(device="d", region=kind, node_model=name)


def hold(contact: str, variable: str, value: str, **flux: str) -> None:
    name = f"{contact}_{variable}"
    models(devsim.contact_node_model, f"{name} = {variable} - ({value}); {name}:{variable} = 1", contact=contact)
    devsim.contact_equation(device="d", contact=contact, name=variable, node_model=name, **flux)


def add_poisson() -> None:
    ni = np.sqrt(SILICON["conduction_dos"] * SILICON["valence_dos"]) * np.exp(-SILICON["band_gap"] / (2 * VT))
    middle = VT * np.log(ni / SILICON["conduction_dos"]) - SILICON["electron_affinity"]
    values = {
        "q": 1.602176634e-19,
        "vt": VT,
        "ni": ni,
        "middle": middle,
        "electron_auger": 0,
        "hole_auger": 0,
    } | SILICON
    for name, value in (values | {f"V_{name}": 0 for name in HOME}).items():
        devsim.set_parameter(name=name, value=float(value))
    devsim.set_parameter(name="edge_couple_model", value="face")
    for kind in CELLS:
        unknown(kind, "u")
        eps = 8.8541878128e-14 * PROBLEM["materials"][kind]["permittivity"]
        face = f"face = EdgeCouple * (EdgeCouple > 1e-9 * EdgeLength^{DIMENSION - 1})"  # no fill from the diagonals
        models(
            devsim.edge_model,
            f"{face}; D:u@n0 = {eps} / EdgeLength; D:u@n1 = -D:u@n0; D = D:u@n0 * (u@n0 - u@n1)",
            region=kind,
        )
        devsim.set_node_value(device="d", region=kind, name="u", value=middle)
        devsim.equation(
            device="d", region=kind, name="u", variable_name="u", edge_model="D", variable_update="log_damp"
        )
    nodes = np.array(devsim.get_node_model_values(**BULK, name="coordinate_index"), int)
    devsim.node_solution(**BULK, name="C")
    devsim.set_node_values(**BULK, name="C", values=np.array(PROBLEM["doping"])[nodes].tolist())
    text = "u0 = middle + vt * asinh(C / (2 * ni)); nb = ni * exp((u - middle) / vt); pb = ni^2 / nb"
    models(devsim.node_model, f"{text}; rho = q * (nb - pb - C); rho:u = q * (nb + pb) / vt", **BULK)
    devsim.set_node_values(**BULK, name="u", init_from="u0")
    devsim.equation(**BULK, name="u", variable_name="u", edge_model="D", node_model="rho", variable_update="log_damp")
    if "insulator" in CELLS:
        models(devsim.interface_model, "gap = u@r0 - u@r1; gap:u@r0 = 1; gap:u@r1 = -1", interface="joint")
        devsim.interface_equation(device="d", interface="joint", name="u", interface_model="gap", type="continuous")
    for name, contact in PROBLEM["contacts"].items():
        hold(name, "u", f"V_{name} - {contact['work_function']}" if contact["work_function"] else f"V_{name} + u0")


def add_carriers() -> None:
    for name in "np":
        unknown("semiconductor", name)
        devsim.set_node_values(**BULK, name=name, init_from=f"{name}b")
    traps = "1 / (hole_lifetime * (n + ni) + electron_lifetime * (p + ni))"
    rate = f"q * (n*p - ni^2) * ({traps} + electron_auger * n + hole_auger * p)"
    text = f"Q = q * (n - p - C); Q:n = q; Q:p = -q; Up = {rate}; Un = -Up"
    models(devsim.node_model, text + "".join(f"; Up:{v} = diff({rate}, {v}); Un:{v} = -Up:{v}" for v in "np"), **BULK)
    models(devsim.edge_model, "X = (u@n1 - u@n0) / vt; Ba = B(X); Bb = Ba + X; dB = dBdx(X)", **BULK)
    for v, mobility, a, b, sign in (("n", "electron", 1, 0, ""), ("p", "hole", 0, 1, "-")):
        g = f"q * vt * {mobility}_mobility / EdgeLength"
        text = f"J{v}:{v}@n{a} = {g} * Ba; J{v}:{v}@n{b} = -{g} * Bb; J{v} = {g} * ({v}@n{a} * Ba - {v}@n{b} * Bb)"
        text += f"; J{v}:u@n1 = {g} / vt * ({v}@n{a} * dB - {v}@n{b} * (dB + 1)); J{v}:u@n0 = -J{v}:u@n1"
        models(devsim.edge_model, text, **BULK)
        devsim.equation(
            **BULK, name=v, variable_name=v, edge_model=f"J{v}", node_model=f"U{v}", variable_update="positive"
        )
        for name in (name for name, kind in HOME.items() if kind == "semiconductor"):
            hold(name, v, f"ni * exp({sign}(u0 - middle) / vt)", edge_current_model=f"J{v}")
    for kind in CELLS:
        devsim.equation(
            device="d",
            region=kind,
            name="u",
            variable_name="u",
            edge_model="D",
            node_model="Q" * (kind == "semiconductor"),
        )


def solve(most: int = 25) -> int:
    try:
        info = devsim.solve(
            type="dc",
            absolute_error=1e100,
            relative_error=1e-5,
            maximum_iterations=most,
            maximum_divergence=6,
            info=True,
        )
    except devsim.error:
        return 0
    return len(info["iterations"]) * info["converged"]


def sweep() -> list[dict[str, float]]:
    """Secant guesses, in the logarithm for densities, and steps that double while they are easy."""
    keys = [(kind, "u") for kind in CELLS] + [("semiconductor", v) for v in "np"]
    volts, step, came, before, rows = np.zeros(len(HOME)), 0.1, np.zeros(len(HOME)), [], []
    for bias in PROBLEM["biases"]:
        target = np.array([bias.get(name, v) for name, v in zip(HOME, volts, strict=True)])
        while (left := np.abs(target - volts).max()) > 1e-12:
            is_straight = came.any() and np.allclose(came / np.abs(came).max(), (target - volts) / left)
            step = step if is_straight else min(step, 0.1)
            move = (target - volts) / max(1, np.ceil(left / step - 1e-6))
            ratio = np.abs(move).max() / np.abs(came).max() if is_straight else 0
            now = [np.array(devsim.get_node_model_values(device="d", region=r, name=v)) for r, v in keys]
            for (region, v), new, old in zip(keys, now, before or now, strict=True):
                guess = (
                    new + ratio * (new - old) if v == "u" else new * np.exp(np.clip(ratio * np.log(new / old), -20, 20))
                )
                devsim.set_node_values(device="d", region=region, name=v, values=guess.tolist())
            for name, value in zip(HOME, volts + move, strict=True):
                devsim.set_parameter(name=f"V_{name}", value=float(value))
            if count := solve():
                volts, came, before, step = volts + move, move, now, max(step, 2 * np.abs(move).max() * (count <= 8))
                continue
            for (region, v), values in zip(keys, now, strict=True):
                devsim.set_node_values(device="d", region=region, name=v, values=values.tolist())
            if (step := np.abs(move).max() / 2) < 1e-5:
                sys.exit(f"DEVSIM does not converge beyond {volts}")
        ohmic = (name for name, kind in HOME.items() if kind == "semiconductor")
        rows.append(
            {
                c: 1e-4 ** (3 - DIMENSION)
                * sum(devsim.get_contact_current(device="d", contact=c, equation=v) for v in "np")
                for c in ohmic
            }
        )
    return rows


build()
for add in (add_poisson, add_carriers):
    add()
    if not solve(100):
        sys.exit("DEVSIM finds no equilibrium")
answer = {"currents": sweep(), "memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
Path(sys.argv[2]).write_text(json.dumps(answer))
