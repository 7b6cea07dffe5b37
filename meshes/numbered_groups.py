"""Saves Gmsh's present mesh as a compressed VTU file, which is a tenth of the size of a .msh."""

import sys
import tempfile
from pathlib import Path

import gmsh
import meshio
import numpy as np

EXAMPLES = Path(__file__).parents[1] / "pdd" / "examples"


def target(name: str) -> Path:
    """The file named on the command line, or else the one that ships with the example."""
    return Path(sys.argv[1]) if sys.argv[1:] else EXAMPLES / f"{name}.vtu"


def save(path: Path) -> None:
    """Groups are numbered from 1, in the order in which they were added."""
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(f"{folder}/mesh.msh")
        mesh = meshio.gmsh.read(f"{folder}/mesh.msh")
    groups = {name: int(tag) for name, (tag, _) in mesh.field_data.items()}
    cells = [(block.type, block.data.astype(np.int32)) for block in mesh.cells]
    meshio.Mesh(mesh.points, cells, cell_data={"group": mesh.cell_data["gmsh:physical"]}).write(path)
    print(f"{path}: {len(mesh.points):,} nodes; groups {groups}")
