"""The linear systems of an implicit method: its matrix, and a dense and a sparse way to solve with it."""
