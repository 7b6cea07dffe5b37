"""The transistor of the hbt2d example on triangles that are refined at its junctions. Lengths are in µm."""

from pathlib import Path

import gmsh
import pygmsh
from numbered_groups import save, target

# Each layer's width, bottom and top, and the size of the triangles along its top.
LAYERS = {
    "subcollector": (3.2, 0.0, 0.6, 0.025),
    "collector": (2.2, 0.6, 1.1, 0.012),
    "base": (2.2, 1.1, 1.18, 0.003),
    "emitter": (1.2, 1.18, 1.28, 0.003),
    "cap": (1.2, 1.28, 1.43, 0.05),
}
CONTACT_ENDS = [(1.5, 1.18), (2.6, 0.6)]
GROWTH = 0.4


def make(path: Path, scale: float = 1.0) -> None:
    junctions = [(LAYERS[upper][0], *LAYERS[lower][2:]) for lower, upper in zip(LAYERS, list(LAYERS)[1:], strict=False)]

    def size(dimension: int, tag: int, x: float, y: float, z: float, default: float) -> float:
        near = (fine + GROWTH * ((max(x - end, 0)) ** 2 + (y - level) ** 2) ** 0.5 for end, level, fine in junctions)
        return scale * min(0.1, *near)

    with pygmsh.occ.Geometry() as geometry:
        gmsh.option.setNumber("General.Terminal", 0)
        layers = [geometry.add_rectangle([0, low, 0], width, high - low) for width, low, high, _ in LAYERS.values()]
        ends = [geometry.add_point([x, y, 0]) for x, y in CONTACT_ENDS]
        geometry.env.fragment([layer.dim_tag for layer in layers], [end.dim_tag for end in ends])
        geometry.synchronize()
        for name, layer in zip(LAYERS, layers, strict=True):
            geometry.add_physical(layer, name)
        geometry.set_mesh_size_callback(size)
        geometry.generate_mesh(2)
        save(path)


if __name__ == "__main__":
    make(target("hbt-triangles"))
