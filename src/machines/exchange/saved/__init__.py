"""The saved format: `records` defines it, `save` writes it and `load` reads it."""
