"""What users hold: machines, their composition, runs and results."""
