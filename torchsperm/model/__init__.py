"""What a run is: its scenario, parameters and presets, the kinetics, and where the model holds."""
