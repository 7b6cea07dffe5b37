"""What a run prints and stores: tables, fields, the summary and checkpoints, and how they are read back."""

# Of everything in a result folder. A later release must still read every earlier version.
FORMAT_VERSION = 2
SUMMARY, MESH, CHECKPOINT, FIELDS = "summary.json", "mesh.h5", "checkpoint.h5", "fields"
REPORT, FIGURE_LIST = "report.html", "figures/.drawn"  # the latter names the figures that are pdd's
CHOSEN_MESH = "chosen-mesh.toml"
SCAN, SCAN_TABLE, FIT, FITTED = "scan.json", "scan.csv", "fit.json", "fitted.toml"
