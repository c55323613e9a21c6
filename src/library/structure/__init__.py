"""Population structure for any box: age groups, biting classes, and patches joined by travel."""
