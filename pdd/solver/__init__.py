"""Private. Newton's method on SNES, linear solvers, continuation, time stepping and small-signal analysis."""
