"""Meshes polygons and cylinders: a grid, with layers along the slanted faces, joined by Delaunay's rule."""
