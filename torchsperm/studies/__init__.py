"""What users call: sweeps, trajectories, and values of the flow and the field."""
