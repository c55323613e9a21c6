"""Many runs of one system, side by side in vector lanes where that is possible."""
