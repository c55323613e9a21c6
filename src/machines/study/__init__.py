"""Many runs: sweeps, sensitivity, fitting, inference and optimisation."""
