"""Writing the infected states' rates as (F − V)·x, at any state.

At the disease-free state a Jacobian would do. The effective reproduction number needs F and V elsewhere too,
where the rates are not linear in the infected states x. So each node of the graph, from the leaves up, gets a
row r for which the node is its value at x = 0 plus r·x, exactly. In a product such as S·I, the factor that is
not zero without infection goes into the row. What has passed through a mark goes to F, and the rest to −V.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from machines.analyse.marks import unmarked
from machines.analyse.vector_field import MatrixFunction, VectorField
from machines.expression.autodiff import Row, derivatives, operands, partial, with_operand
from machines.expression.graph import ONE, ZERO
from machines.expression.operations import FORMS, STAIRCASES, Form
from machines.expression.tracer import Tracer, node_of, where
from machines.model.spec import boxes_of_states


class _Difference(NamedTuple):
    """The change in one operation, times `sign`, as its operands go from `then` to `now`."""

    sign: int
    node: int
    now: Sequence[int]
    then: Sequence[int]


class Generation:
    """The matrices F and V of a model, compiled.

    Attributes:
        F: The rates of new infections, as a function of the time, the states and the parameters.
        V: The rates of all other transitions, likewise.
        unmarked_boxes: The boxes in which infection seems to happen, though they mark none.
    """

    def __init__(self, field: VectorField) -> None:
        graph = self._graph = field.graph.copy()
        infected = field.infected.tolist()
        leaves = [graph.node("state", (), i) for i in infected]
        zeros = dict.fromkeys(leaves, ZERO)
        self._rates = [field.nodes[i] for i in infected]
        self._boxes = boxes_of_states(field.spec)[infected].tolist()
        # For each node, the node that it becomes when nobody is infected.
        self._free = graph.rewrite(self._rates, lambda node, *_: zeros.get(node))
        # A row's keys are (the infected state's position, whether a mark was passed on the way).
        self._rows: dict[int, Row] = {leaf: {(j, False): ONE} for j, leaf in enumerate(leaves)}

        order = [node for node in self._free if graph.nodes[node][1] and graph.nodes[node][0] != "call"]
        self._users = self._find_users(order)
        for node in order:
            if any(arg in self._rows for arg in operands(graph, node)):
                self._rows[node] = {key: entry for key, entry in self._row(node).items() if entry != ZERO}

        gains, losses = self._gains_and_losses()
        self.unmarked_boxes = self._unmarked_boxes(field, gains, losses)
        self.F = MatrixFunction(graph, gains, field.parameters)
        self.V = MatrixFunction(graph, losses, field.parameters)

    def _find_users(self, order: Sequence[int]) -> dict[int, tuple[int, bool]]:
        """For each node, the box whose rate reads it, and whether it lies within a marked term there."""
        graph = self._graph
        users = {rate: (box, False) for rate, box in zip(self._rates, self._boxes, strict=True)}
        for node in reversed(order):
            box, is_marked = users[node]
            for arg in operands(graph, node):
                users.setdefault(arg, (box, is_marked or graph.nodes[node][0] == "infection"))
        return users

    def _gains_and_losses(self) -> tuple[list[Row], list[Row]]:
        """The rows of F and of V."""
        rows = [self._rows.get(rate, {}) for rate in self._rates]
        gains = [{j: entry for (j, is_new), entry in row.items() if is_new} for row in rows]
        losses = [
            {j: self._graph.apply("negative", (entry,)) for (j, is_new), entry in row.items() if not is_new}
            for row in rows
        ]
        return gains, losses

    def _unmarked_boxes(self, field: VectorField, gains: list[Row], losses: list[Row]) -> list[str]:
        """The boxes that mark nothing, though another box's infected act on their states, as infection does.

        A mere transfer, or shedding, does not depend on what the receiving box holds.
        """
        graph, boxes, box_of = self._graph, self._boxes, boxes_of_states(field.spec)
        marking, found = {box for box, row in zip(boxes, gains, strict=True) if row}, []
        for i, (box, row) in enumerate(zip(boxes, losses, strict=True)):
            foreign = [] if box in marking else [entry for j, entry in row.items() if boxes[j] != box]
            if any(box_of[graph.nodes[leaf][2]] == box for leaf in graph.find(foreign, "state")):
                found.append(field.labels[field.infected[i]].rpartition(".")[0])
        return list(dict.fromkeys(found))

    def _row(self, node: int) -> Row:
        """A node's row, from those of its operands."""
        graph = self._graph
        op, args = graph.nodes[node][0], operands(graph, node)
        if op == "infection":
            return self._sum([(ONE, args[0], True)])
        form = FORMS.get(op)
        if form is Form.COMPARISON or op in STAIRCASES:
            return {}
        if form is Form.SELECTION:
            return self._branched(node, *args)
        if form in (Form.SUM, Form.LINEAR):
            return self._sum([(partial(graph, node, k), arg, False) for k, arg in enumerate(args)])
        if form is Form.PRODUCTS:
            pairs = zip(args[::2], args[1::2], strict=True)
            return self._sum([(*term, False) for pair in pairs for term in self._product(node, *pair)])
        if form is Form.QUOTIENT:
            below, before = Tracer(graph, args[1]), Tracer(graph, self._free[node])
            weights = (1 / below, where(Tracer(graph, self._free[args[0]]) == 0, 0.0, -before / below))
            return self._sum([(node_of(graph, w), arg, False) for w, arg in zip(weights, args, strict=True)])
        return self._sum(self._curved(node, args))

    def _branched(self, node: int, condition: int, *sides: int) -> Row:
        """The row of the side taken. If infected states changed the side, the jump is owed to them."""
        graph, (yes, no) = self._graph, (self._rows.get(side, {}) for side in sides)
        row = {
            key: graph.apply("where", (condition, yes.get(key, ZERO), no.get(key, ZERO))) for key in yes | no
        }
        taken = graph.apply("where", (condition, *(self._free[side] for side in sides)))
        jump = Tracer(graph, taken) - Tracer(graph, self._free[node])
        if condition in self._rows and jump.node != ZERO:
            causes = [leaf for leaf in graph.find([condition], "state") if leaf in self._rows]
            total, plain = (
                sum(Tracer(graph, leaf) for leaf in causes),
                Tracer(graph, *unmarked(graph, [jump.node])),
            )
            for j, _ in (key for leaf in causes for key in self._rows[leaf]):
                for key, part in (((j, False), plain), ((j, True), jump - plain)):
                    row[key] = node_of(graph, Tracer(graph, row.get(key, ZERO)) + part / total)
        return row

    def _sum(self, terms: Sequence[tuple[int, int, bool]]) -> Row:
        """The sum of (weight, node, whether it is marked here) over the nodes' rows."""
        pairs: dict[tuple[int, bool], list[int]] = {}
        for weight, node, marks in terms:
            for (j, is_new), entry in self._rows.get(node, {}).items():
                pairs.setdefault((j, is_new or marks), []).extend((weight, entry))
        return {key: self._graph.dot(products) for key, products in pairs.items()}

    def _product(self, node: int, a: int, b: int) -> list[tuple[int, int]]:
        """The row of a·b, as pairs of a weight and the factor whose row it multiplies."""
        graph = self._graph
        free = self._free
        if a not in self._rows or b not in self._rows:
            return [(b, a), (a, b)]
        if free[a] == free[b] == ZERO:
            # An infection is owed to the other box's infected, and a loss to this box's own.
            box, is_marked = self._users[node]
            is_own, other_is = (any(self._boxes[j] == box for j, _ in self._rows[each]) for each in (a, b))
            if is_own and other_is and not is_marked:
                return self._transfer(node, *sorted((a, b), key=lambda factor: len(self._rows[factor])))
            return [(a, b)] if is_own == is_marked else [(b, a)]
        if free[a] == ZERO:
            return [(b, a)]
        vanishes = graph.apply("equal", (free[b], ZERO))
        return [
            (graph.apply("where", (vanishes, ZERO, b)), a),
            (graph.apply("where", (vanishes, a, free[a])), b),
        ]

    def _transfer(self, node: int, a: int, b: int) -> list[tuple[int, int]]:
        """A product of a box's own infected, as in reinfection, is owed to the factor that it drains."""
        graph = self._graph

        def gain(factor: int) -> Tracer:
            rates = [self._rates[j] for j in sorted({j for j, _ in self._rows[factor]})]
            slopes = derivatives(graph, rates, {node: {0: ONE}})
            gained: Tracer = Tracer(graph, node) * sum(Tracer(graph, slope.get(0, ZERO)) for slope in slopes)
            return gained

        drains_a = node_of(graph, gain(a) <= gain(b))
        return [
            (graph.apply("where", (drains_a, b, ZERO)), a),
            (graph.apply("where", (drains_a, ZERO, a)), b),
        ]

    def _curved(self, node: int, args: Sequence[int]) -> list[tuple[int, int, bool]]:
        """Any other function: its slopes without infection, stretched so that they add up to its change."""
        graph = self._graph
        base = [self._free[arg] if arg in self._rows else arg for arg in args]
        if graph.nodes[node][0] != "pick":
            return [
                (*term, False) for term in self._stretched(args, base, [_Difference(1, node, args, base)])
            ]
        # A Python function is opaque, so hold its arguments instead of its factors.
        base = [
            graph.apply("where", (graph.apply("equal", (free, ZERO)), ZERO, arg))
            if arg in self._rows
            else arg
            for arg, free in zip(args, base, strict=True)
        ]
        plain = [
            [ZERO if graph.nodes[arg][0] == "infection" and arg not in self._rows else arg for arg in each]
            for each in (args, base)
        ]
        terms = [(*term, False) for term in self._stretched(args, base, [_Difference(1, node, *plain)])]
        if plain[0] != list(args):
            parts = [_Difference(1, node, args, base), _Difference(-1, node, *plain)]
            terms += [(*term, True) for term in self._stretched(args, base, parts)]
        return terms

    def _stretched(
        self, args: Sequence[int], base: Sequence[int], parts: Sequence[_Difference]
    ) -> list[tuple[int, int]]:
        """Pairs of a weight and an operand, for which the operands' changes add up to the sum of `parts`.

        The weights are the slopes at `base`, each corrected in proportion to its share of the change.
        """
        graph = self._graph
        moved = [k for k, arg in enumerate(args) if arg in self._rows]
        steps = [Tracer(graph, args[k]) - Tracer(graph, base[k]) for k in moved]
        rise = size = Tracer(graph, ZERO)
        slopes = [rise] * len(moved)
        for sign, node, now, then in parts:
            op, _, data = graph.nodes[node]
            low = with_operand(graph, node, then) if op == "pick" else graph.node(op, tuple(then), data)
            high = Tracer(graph, with_operand(graph, node, now))
            rise = rise + sign * (high - Tracer(graph, low))
            size = size + abs(high)
            slopes = [
                slope + sign * Tracer(graph, partial(graph, low, k))
                for slope, k in zip(slopes, moved, strict=True)
            ]
        slopes = [
            where(step == 0, where(Tracer(graph, base[k]) == 0, slope, slope * (op != "pick")), slope)
            for slope, step, k in zip(slopes, steps, moved, strict=True)
        ]
        shares = [slope * step for slope, step in zip(slopes, steps, strict=True)]
        missing = rise - sum(shares)
        total = sum(map(abs, shares))
        length = sum(step * step for step in steps)
        is_straight = (abs(missing) <= 1e-14 * size) | (length < 1e-200)
        has_slope = (total > 0) & (total < np.inf)
        weights = [
            where(
                is_straight,
                slope,
                where(has_slope, slope + missing * abs(slope) * np.sign(step) / total, rise * step / length),
            )
            for slope, step in zip(slopes, steps, strict=True)
        ]
        return [(node_of(graph, weight), args[k]) for weight, k in zip(weights, moved, strict=True)]
