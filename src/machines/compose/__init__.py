"""From a filled diagram to one graph."""
