"""The one form that every stage shares: a graph of arithmetic on states, inputs, parameters and time."""
