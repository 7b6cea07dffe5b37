"""Many runs of one deck: scans over its keys, and fits to measured curves."""
