"""The operations that a graph can hold, and what each does to plain numbers.

Truth is 1.0 or 0.0. Besides these there are the leaves (`const`, `time`, `state`, `input`, `param`) and:

- `past(e, s)`: e as it was at time s; `integral(e, s)`: e integrated from s to now;
- `table(x)`: a piecewise polynomial of x; its data is a `Reading`;
- `recall(s)`: the same for a table that a run wrote, which is how `past` is solved;
- `call(...)`: a Python function that could not be traced, and `pick(call)`: one of its results.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

# NumPy's names for the C library's functions, so that one word serves tracing, folding and linking.
C_FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "power": "pow",
    "erf": "erf",
}

NUMERIC: dict[str, Callable[..., float]] = {
    **{name: getattr(np, name) for name in C_FUNCTIONS if name != "erf"},
    **{name: getattr(np, name) for name in ("divide", "sqrt", "floor", "rint", "minimum", "maximum")},
    "erf": math.erf,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "absolute": abs,
    "remainder": np.remainder,
    "floor_divide": np.floor_divide,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "where": lambda condition, yes, no: yes if condition else no,
    "dot": lambda *pairs: sum(map(operator.mul, pairs[::2], pairs[1::2])),
    "infection": lambda term: term,
}

COMPARISONS = frozenset({"less", "less_equal", "equal"})
STAIRCASES = frozenset({"floor", "rint", "floor_divide"})
JUMPS = COMPARISONS | STAIRCASES | {"remainder"}
