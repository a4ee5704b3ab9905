"""One horizon at a desk: scenario and result files, scoring, and the central reference solver."""
