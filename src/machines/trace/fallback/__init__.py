"""Functions that cannot be traced stay in Python, and compiled code calls them back."""
