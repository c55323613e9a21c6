"""Random runs: a jump process with its numbers, and the runs themselves."""
