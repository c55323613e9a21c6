"""The meaning of a model: machines, their composition, and solving and analysing them."""

import lazy_loader

# The public names are listed in __init__.pyi. Most bring in Numba, SciPy, SymPy or pandas, so each is
# imported when it is first asked for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
