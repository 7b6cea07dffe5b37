"""Private. Tables, fields, checkpoints, plots and the report."""

# Of everything in a result folder. A later release must still read every earlier version.
FORMAT_VERSION = 1
