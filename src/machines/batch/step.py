"""A whole Dormand-Prince step as one graph, with no branch, so that each lane can have its own step size."""

from collections.abc import Sequence
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

from machines.batch.driver import BLOCK, FIRST_STEP
from machines.compile.lanes import LaneProgram
from machines.expression.graph import NOW, ONE, Graph
from machines.expression.tracer import Tracer, apply, node_of, where
from machines.integrate.system import CompiledSystem
from machines.solvers.methods import DORMAND_PRINCE
from machines.solvers.methods.explicit import DENSE, ERRORS
from machines.solvers.underflow import CLOSE, DEEP, RISE
from machines.transform.switches import JUMP_PROPAGATIONS
from wiring import ForkSafeLock

SETTINGS = 4
_LARGEST_FIELD = 600
_programs: WeakKeyDictionary[CompiledSystem, dict[tuple[int, ...], LaneProgram]] = WeakKeyDictionary()
_lock = ForkSafeLock()


def suits_lanes(system: CompiledSystem) -> bool:
    """Lanes take small ODEs whose only jumps are at times known ahead. The error control sees to kinks."""
    program, propagations = system.program, map(system.graph.constants.get, system.switches.roots.values())
    has_more = (
        system.delayed
        or system.triggers
        or program.tables
        or program.calls
        or JUMP_PROPAGATIONS in propagations
    )
    return not has_more and system.size > 0 and program.cost <= _LARGEST_FIELD


def step_program(system: CompiledSystem, sampled: tuple[int, ...], lanes: int) -> LaneProgram:
    with _lock:
        programs, key = _programs.setdefault(system, {}), (lanes, *sampled)
        return programs.get(key) or programs.setdefault(key, _compile_step(system, sampled, lanes))


def _compile_step(system: CompiledSystem, sampled: Sequence[int], lanes: int) -> LaneProgram:
    """A routine that maps a lane's block to the next. Between steps, only the `sampled` states are known.

    The block is the numbers that `driver.BLOCK` names, the states, their rates and troughs, and the
    polynomials. After the system's parameters come the end, the shortest and longest steps, rtol, and each
    state's atol.
    """
    graph, n = Graph(), system.size
    block = [Tracer(graph, leaf) for leaf in graph.leaves("state", len(BLOCK) + 3 * n)]
    t, wanted, _, last_log, lowest, to_switch = block[: len(BLOCK)]
    y, first_rates, troughs = (block[len(BLOCK) + part * n :][:n] for part in range(3))
    k = [first_rates]
    settings = [Tracer(graph, leaf) for leaf in graph.leaves("param", SETTINGS + n, system.parameters)]
    end, shortest, longest, rtol, *atol = settings
    states, switches = system.graph.leaves("state", n), list(system.switches.timed)
    tableau, stages, degree = DORMAND_PRINCE.tableau, DORMAND_PRINCE.stages, DORMAND_PRINCE.degree

    def at(nodes: Sequence[int], time: Tracer, point: list[Tracer]) -> list[Tracer]:
        new = {NOW: time.node, **{leaf: each.node for leaf, each in zip(states, point, strict=True)}}
        graph.inline(system.graph, system.graph.reach(nodes), new)
        return [Tracer(graph, new[node]) for node in nodes]

    def mix(row: int, i: int) -> Any:
        return sum(weight * rates[i] for weight, rates in zip(tableau.rows[row], k, strict=False))

    # A step that meets a switch is refused. The next ones halve the way to it, until one may cross.
    crosses = to_switch <= shortest
    way = where(crosses, to_switch, to_switch / 2)
    is_halving = (to_switch > 0) & (way < wanted) if switches else False
    h, new = where(is_halving, way, wanted), y
    is_last = t + 1.01 * h >= end
    h = where(is_last, end - t, h)
    for stage in range(1, stages):
        new = [y[i] + h * mix(stage, i) for i in range(n)]
        k.append(at(system.rates, t + tableau.times[stage] * h, new))
    errors = [
        abs(mix(stages + ERRORS, i)) / (atol[i] + rtol * _largest([abs(y[i]), abs(new[i])])) for i in range(n)
    ]
    # The sum is NaN if any term is, which the largest need not be.
    error = where(sum(errors) < 1e300, h * _largest(errors), 1e10)
    meets = (h > shortest) & sum(
        (a < b) + (b < a) for a, b in zip(at(switches, t, y), at(switches, t + h, y), strict=True)
    )
    accepted, log = (error <= 1) & ~meets, apply("rough_log2", _largest([error, 1e-10]))
    growth = _largest([where(accepted, 0.04 * last_log - 0.17 * log, -0.2 * log) - 0.15, -2.3])
    following = -_largest([-h * apply("rough_exp2", -_largest([-growth, -3.3])), -longest])
    following = where(meets | (is_halving & accepted), wanted, following)
    faults = [-y[i] - 100 * atol[i] for i in system.nonnegative.tolist()]
    for i in system.infected.tolist():
        troughs[i], returned = _trough(troughs[i], abs(y[i]), atol[i], wanted == 0)
        faults.append(returned)
    roots = [
        where(accepted, where(is_last, end, t + h), t),
        # A lane begins with a step of length 0, which does nothing but find the first rates.
        where(wanted == 0, where(accepted, FIRST_STEP * (end - t), -1.0), following),
        h,
        where(accepted, _largest([log, -13.0]), last_log),
        -_largest([-lowest, *faults]),
        where(meets, h, where(accepted, _largest([to_switch - h, 0.0]), to_switch)) if switches else 0.0,
        *(where(accepted, *pair) for pair in zip([*new, *k[-1]], [*y, *k[0]], strict=True)),
        *troughs,
        *(term for i in sampled for term in (y[i], *(h * mix(stages + DENSE + p, i) for p in range(degree)))),
    ]
    nodes = _without_division(graph, [node_of(graph, root) for root in roots])
    return LaneProgram(graph, {"step": nodes}, system.parameters + len(settings), lanes)


def _without_division(graph: Graph, nodes: Sequence[int]) -> list[int]:
    """A stage waits three times as long for a quotient as for a product with the divisor's inverse."""

    def inverted(node: int, op: str, args: tuple[int, ...], data: Any) -> int | None:
        if op == "divide" and graph.varies[args[0]] and not graph.varies[args[1]]:
            return graph.apply("multiply", (args[0], graph.apply("divide", (ONE, args[1]))))
        return None

    new = graph.rewrite(nodes, inverted)
    return [new[node] for node in nodes]


def _trough(old: Tracer, size: Tracer, atol: Tracer, is_first: Tracer) -> tuple[Tracer, Tracer]:
    """As `has_returned`: the new trough, and a number above zero if the state is back from a deep one."""
    deep = DEEP * atol
    new = where(
        old > 0, -_largest([-old, -size - CLOSE]), where(size > where(is_first, 0.0, deep), size, 0.0)
    )
    return new, where(old > 0, -_largest([old - deep, RISE * _largest([old, atol]) - size]), 0.0)


def _largest(terms: Sequence[Any]) -> Any:
    if len(terms) > 2:
        terms = [_largest(terms[::2]), _largest(terms[1::2])]
    return reduce(lambda a, b: apply("larger", a, b), terms)
