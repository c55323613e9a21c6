"""Jump processes: flows that happen one individual at a time, or many in a leap."""
