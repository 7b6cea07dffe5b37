"""Private. Grids, mesh files, their Voronoi geometry, and its distribution over the ranks."""
