"""A system's flows as jumps of one individual at a time."""
