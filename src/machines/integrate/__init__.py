"""From machine code to a trajectory."""
