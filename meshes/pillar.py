"""A round pillar with a hemispherical well in its top, on tetrahedra. Lengths are in µm."""

import math
from pathlib import Path

import gmsh
import pygmsh
from numbered_groups import save, target

RADIUS, HEIGHT, WELL = 1.2, 1.6, 0.6


def make(path: Path) -> None:
    with pygmsh.occ.Geometry() as geometry:
        gmsh.option.setNumber("General.Terminal", 0)
        pillar = geometry.add_cylinder([0, 0, -HEIGHT], [0, 0, HEIGHT], RADIUS)
        well = geometry.add_ball([0, 0, 0], WELL, angle2=0.0)
        _, (whole, inner) = geometry.env.fragment([pillar.dim_tag], [well.dim_tag])
        geometry.synchronize()
        for name, parts in (("pillar", set(whole) - set(inner)), ("well", inner)):
            gmsh.model.addPhysicalGroup(3, [tag for _, tag in parts], name=name)
        geometry.set_mesh_size_callback(lambda _, __, x, y, z, ___: 0.06 + 0.25 * abs(math.hypot(x, y, z) - WELL))
        geometry.generate_mesh(3)
        save(path)


if __name__ == "__main__":
    make(target("pillar"))
