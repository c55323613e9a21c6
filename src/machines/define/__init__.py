"""What a user writes: machines, parameters, events and tables, and the names that reach them."""
