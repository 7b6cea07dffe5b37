"""A quarter of a three-finger HBT on its substrate: prisms over Delaunay triangles. Lengths are in µm, and z is up."""

from pathlib import Path

import gmsh
import numpy as np
import pygmsh
from numbered_groups import save, target

# Rectangles in plan, as x from, x to and length along y. x = 0 and y = 0 are planes of symmetry.
FINGERS = [(0.0, 1.0, 4.0), (4.0, 6.0, 4.0)]
BASE_CONTACTS = [(1.6, 3.4, 4.0), (6.6, 7.4, 4.0)]
MESA, COLLECTOR_CONTACT, ISLAND, CHIP = (0.0, 8.0, 5.0), (9.0, 11.0, 5.0), (0.0, 12.0, 6.0), (0.0, 40.0, 40.0)

# Each layer's footprint and thickness, its cells, and how much thinner they are at its bottom and top than inside.
LAYERS = {
    "substrate": ([CHIP], 50.0, 9, 1, 40),
    "subcollector": ([ISLAND], 0.6, 5, 1, 12),
    "collector": ([MESA], 0.5, 12, 5, 8),
    "base": ([MESA], 0.08, 7, 3, 6),
    "emitter": (FINGERS, 0.1, 12, 10, 10),
    "cap": (FINGERS, 0.15, 5, 20, 1),
}


def heights(cells: int, bottom: float, top: float) -> list[float]:
    """The tops of a layer's cells, as shares of its thickness."""
    position = np.linspace(0, 1, cells)
    both = bottom > 1 and top > 1
    sizes = np.minimum(bottom ** ((1 + both) * position - 1), top ** ((1 + both) * (1 - position) - 1))
    return (np.cumsum(sizes) / sizes.sum()).tolist()


def make(path: Path) -> None:
    with pygmsh.occ.Geometry() as geometry:
        gmsh.option.setNumber("General.Terminal", 0)
        kernel, level = geometry.env, -LAYERS["substrate"][1]
        plan = [*FINGERS, *BASE_CONTACTS, MESA, COLLECTOR_CONTACT, ISLAND, CHIP]
        rectangles = [geometry.add_rectangle([left, 0, level], right - left, length) for left, right, length in plan]
        _, pieces = kernel.fragment([rectangle.dim_tag for rectangle in rectangles], [])
        covers = dict(zip(plan, pieces, strict=True))
        tops = {piece: piece for piece in covers[CHIP]}  # for each piece of the plan, the surface now on top of it
        volumes = {}
        for name, (footprint, thickness, *grading) in LAYERS.items():
            chosen = [piece for rectangle in footprint for piece in covers[rectangle]]
            shares = heights(*grading)
            made = kernel.extrude([tops[piece] for piece in chosen], 0, 0, thickness, [1] * len(shares), shares, True)
            solids = [k for k, (dimension, _) in enumerate(made) if dimension == 3]
            tops |= {piece: made[k - 1] for piece, k in zip(chosen, solids, strict=True)}
            volumes[name] = [made[k][1] for k in solids]
        geometry.synchronize()
        for name, tags in volumes.items():
            gmsh.model.addPhysicalGroup(3, tags, name=name)
        geometry.set_mesh_size_callback(lambda _, __, x, y, *___: 0.5 + 0.35 * np.hypot(max(x - 7, 0), max(y - 4, 0)))
        geometry.generate_mesh(3, algorithm=5)
        save(path)


if __name__ == "__main__":
    make(target("hbt-fingers"))
