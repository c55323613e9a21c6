"""The one loop that steps every model. Numba compiles it once, and it calls each model through pointers."""
