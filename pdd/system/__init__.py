"""Private. The discrete equations: residual, Jacobian, contacts and terminal currents."""
