"""Which states lead to which: communicating classes and reachability, read from the factors.

The assembled graph of a large operator does not fit in memory. Its factors define a layered graph
with the same paths: a node for every entry of every intermediate array, and an edge for every
multiplication. Tarjan's algorithm walks that graph without storing it.
"""

from __future__ import annotations

from functools import partial
from math import prod

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from bigdemog import memory
from bigdemog.arrays import Array, Shape
from bigdemog.compiled import compiled
from bigdemog.errors import TooLargeError
from bigdemog.operators.assembly import layout, move_columns
from bigdemog.operators.columns import by_rows, compressed, compressed_like, starts_of
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.operators.work import ASSEMBLE, CALL
from bigdemog.parallel import interruptible

#: Up to this many edges, a graph is written out for SciPy, which spares a small model the compiler.
ASSEMBLE_UP_TO = 400_000
_DONE = 2**31 - 1


def _paths(operator: Operator) -> Array:
    """For a tiny operator: whether a path of one step or more leads from each column to each row."""
    paths = (operator.dense() != 0).astype(float)
    for _ in range(operator.size.bit_length()):
        paths = np.minimum(paths + paths @ paths, 1)
    return np.asarray(paths > 0)


def edges_of(operator: Operator) -> float:
    """The edges of the layered graph."""
    return sum(term.multiplications for term in operator.expanded.terms)


def _walk_work(operator: Operator) -> float:
    """The work of finding the classes from every edge."""
    edges, nodes = edges_of(operator), sum(prod(shape) for term in operator.terms for shape in term.shapes)
    return 300 * CALL + 30 * nodes + (ASSEMBLE if edges <= ASSEMBLE_UP_TO else 2) * edges


def reached(operator: Operator, sources: Array, transposed: bool = False, most: float = np.inf) -> Array:
    """A mask of the states that a path, perhaps empty, leads to from `sources`; or if transposed, leads from to them.

    It takes a product for each step, and gives up, with a part of the answer, if that will take over `most` steps.
    """
    found, count, steps = sources, np.count_nonzero(sources), 0
    while count < len(found):
        found, steps = found | (operator.apply(found.astype(float), transposed) > 0), steps + 1
        gain, count = np.count_nonzero(found) - count, np.count_nonzero(found)
        if not gain or (steps > 3 and steps + (len(found) - count) / gain / 4 > most):
            break
    return found


def _only_class(operator: Operator) -> Array | None:
    """The states on a cycle, if a few products show that they are one class. With wide moves they nearly always do."""
    most, kept = _walk_work(operator) / operator.work / 4, np.ones(operator.size, bool)
    moves = [factor for term in operator.terms for factor in term.factors if isinstance(factor, Move)]
    for axis, length in enumerate(operator.shape):
        # A step multiplies the indices reached by the longest column at most, and usually only adds that many.
        if length > most * max((move.longest for move in moves if axis in move.axes), default=0) and length > 1:
            return None
    for _ in range(int(min(most, 4))):
        # A state is on no cycle unless one that may be leads to it, and it leads to one.
        inflow, outflow = (operator.apply(kept.astype(float), side) for side in (False, True))
        before, kept = kept, kept & (inflow > 0) & (outflow > 0)
        if kept.any() and np.array_equal(before, kept):
            root = np.arange(operator.size) == np.argmax(np.where(kept, inflow, 0))
            linked = all(reached(operator, root, side, most)[kept].all() for side in (False, True))
            return kept if linked else None
    return None


def classes(operator: Operator) -> Array:
    """Label each state with its communicating class, from 0, or with −1 if no path returns to it."""
    if operator.is_tiny:
        paths = _paths(operator)
        cyclic, first = paths.diagonal(), (paths & paths.T).argmax(axis=0)
        return np.where(cyclic, np.cumsum(cyclic & (first == np.arange(operator.size)))[first] - 1, -1)
    operator = operator.expanded
    if (only := _only_class(operator)) is not None:
        return only.astype(np.int32) - 1
    return _walked_classes(operator) if edges_of(operator) > ASSEMBLE_UP_TO else _written_classes(operator)


def reaching(operator: Operator, targets: Array) -> Array:
    """A mask of the states from which some path, perhaps empty, leads into the mask `targets`."""
    if not targets.any() or targets.all():
        return targets
    if operator.is_tiny:
        return np.asarray(targets | _paths(operator)[targets].any(axis=0))
    operator = operator.expanded
    if (found := reached(operator, targets, True, _walk_work(operator) / operator.work / 4)).all():
        return found
    if operator.entries <= ASSEMBLE_UP_TO:
        backwards = compressed_like(operator.assemble())
        return np.asarray(np.isfinite(dijkstra(backwards, indices=np.flatnonzero(targets), min_only=True)))
    # With an edge from every target to every state, these are the states in the targets' class.
    shape = operator.shape
    totals = [Move.total(axis, n) for axis, n in enumerate(shape)]
    spreads = [Move.along(axis, np.ones((n, 1))) for axis, n in enumerate(shape)]
    restart = Product(shape, [Scale(targets.astype(float).reshape(shape)), *totals, *spreads])
    labels = classes(operator + Operator(shape, [restart]))
    return np.asarray(labels == labels[np.argmax(targets)])


def closed(operator: Operator, labels: Array) -> Array:
    """A mask of the states in the classes that no edge leaves, given the labels of `classes`."""
    leaves = np.zeros(operator.size, bool)
    # Two different labels differ in some binary digit.
    for digit in range(int(labels.max() + 1).bit_length()):
        side = (labels + 1) >> digit & 1 == 1
        for half in (side, ~side):
            leaves |= half & (operator.apply((~half).astype(float), transposed=True) > 0)
    return (labels >= 0) & ~np.isin(labels, labels[leaves])


def period(operator: Operator, states: Array) -> int:
    """The greatest common divisor of the lengths of the cycles in the class `states`.

    It is that of depth(x) + 1 − depth(y) over the edges x → y, with depths counted from any one state.
    """
    root, operator = int(states.argmax()), operator.expanded
    if operator.entries <= ASSEMBLE_UP_TO and not operator.is_tiny:
        members = np.flatnonzero(states)
        matrix = compressed_like(operator.assemble(members)[members, :])
        depth, edges = dijkstra(matrix.T, indices=0, unweighted=True).astype(int), matrix.tocoo()
        return int(np.gcd.reduce(depth[edges.col] + 1 - depth[edges.row]))
    depth, found, level = np.where(np.arange(len(states)) == root, 0, -1), 0, 0
    while found != 1 and (depth == level).any():
        reached = (operator.apply(1.0 * (depth == level)) > 0) & states
        level += 1
        depth[reached & (depth < 0)] = level
        found = int(np.gcd.reduce(np.append(np.unique(level - depth[reached]), found)))
    return found


def _layers(term: Product) -> list[tuple[Move, Shape]]:
    """The factors that shape the graph, each with the shape that it receives. There is at least one."""
    steps = [
        (factor.as_move(), shape) for factor, shape in term.steps() if isinstance(factor, Move) or factor.spread < 1
    ]
    return steps or [(Scale(np.ones((1,) * len(term.shapes[0]))).as_move(), term.shapes[0])]


def _written_classes(operator: Operator) -> Array:
    """From the layered graph, written out. Each state first leads to a copy of itself for each product."""
    size, copies, targets, counts = operator.size, [], [], []
    nodes = size
    for term in operator.terms:
        copies.append(nodes + np.arange(size))
        for place, (move, shape) in enumerate(layers := _layers(term), 1):
            matrix, nodes = move_columns(move, shape, np.arange(prod(shape))), nodes + prod(shape)
            targets.append(matrix.indices + (0 if place == len(layers) else nodes))
            counts.append(np.diff(matrix.indptr))
    if not copies:
        return np.full(size, -1)
    rows = np.concatenate([np.column_stack(copies).ravel(), *targets], dtype=np.int32)
    starts = starts_of(np.concatenate([np.full(size, len(copies)), *counts]))
    labels = connected_components(
        by_rows(compressed(np.ones(len(rows)), rows, starts, (nodes, nodes))), connection="strong"
    )[1]
    cyclic = np.bincount(labels) > 1
    return np.asarray(np.where(cyclic, np.cumsum(cyclic) - 1, -1)[labels[:size]])


def _walked_classes(operator: Operator) -> Array:
    nodes = operator.size
    layers: list[tuple[Move, int, int]] = []
    shapes, first_layers = [], []
    for term in operator.terms:
        steps = _layers(term)
        first_layers.append(len(layers))
        source = 0
        for place, (move, shape) in enumerate(steps):
            target = 0 if place == len(steps) - 1 else nodes
            nodes += prod(move.result_shape(shape)) if target else 0
            layers.append((move, source, target))
            shapes.append(shape)
            source = target
    if nodes >= _DONE // 2:
        raise TooLargeError(f"the graph of {operator.size:,} states is too large to walk. Use fewer states.")
    memory.require(12.0 * nodes, f"the graph of {operator.size:,} states", "Use fewer states.")

    edges = np.empty(sum(move.matrix.nnz for move, _, _ in layers), np.int32)
    starts, geometry, table = [], [], []
    edge = column = 0
    for place, ((move, source, target), shape) in enumerate(zip(layers, shapes, strict=True)):
        to_column, to_base, offsets = layout(move, shape)
        _look_up(offsets, move.matrix.indices, edges[edge : edge + move.matrix.nnz])
        starts.append(move.matrix.indptr.astype(np.int64) + edge)
        geometry.append([shape, to_column, to_base])
        following = [first for first in first_layers if first > place] if source == 0 else []
        table.append([source, target, column, following[0] if following else -1])
        edge, column = edge + move.matrix.nnz, column + len(starts[-1])
    # Arrays that are made inside a compiled loop double the time that it takes to compile.
    labels, looped = np.full(operator.size, -1, np.int32), np.zeros(operator.size, bool)
    work = np.zeros(nodes, np.int32), np.empty(nodes, np.int32), np.empty((nodes, 4), np.int32)
    walk = partial(_tarjan, labels, looped, *work, np.array(table), np.array(geometry), np.concatenate(starts), edges)
    interruptible(walk)
    return labels


@compiled
def _look_up(values: Array, index: Array, out: Array) -> None:
    """out = values[index], without NumPy's 64-bit copy of the index."""
    for place in range(len(out)):
        out[place] = values[index[place]]


@compiled
def _tarjan(
    labels: Array,
    looped: Array,
    rank: Array,
    waiting: Array,
    path: Array,
    table: Array,
    geometry: Array,
    starts: Array,
    edges: Array,
) -> None:
    """Label the strong components of the layered graph.

    A row of `table` describes a layer: its first source node, its first target node, where its
    columns begin in `starts`, and the next layer that leaves the same nodes. The states are the
    first nodes. `rank` is 0 before a node is met, then its visiting number, then `_DONE`.
    A row of `path` holds a node, its layer, the edges done, and the lowest rank seen.
    """
    states = len(labels)
    waiting_count = found = visited = 0
    for root in range(states):
        if rank[root]:
            continue
        depth, entering, entering_layer = -1, root, 0
        while True:
            if entering >= 0:
                depth, visited = depth + 1, visited + 1
                rank[entering] = visited
                waiting[waiting_count] = entering
                waiting_count += 1
                path[depth, 0], path[depth, 1] = entering, entering_layer
                path[depth, 2], path[depth, 3] = 0, visited
                entering = -1
            node, layer, low = path[depth, 0], path[depth, 1], path[depth, 3]
            rest, column, base = np.uint32(node - table[layer, 0]), table[layer, 2], table[layer, 1]
            for axis in range(geometry.shape[2] - 1, -1, -1):
                length = np.uint32(geometry[layer, 0, axis])
                index, rest = np.int64(rest % length), np.uint32(rest // length)
                column += index * geometry[layer, 1, axis]
                base += index * geometry[layer, 2, axis]
            for edge in range(starts[column] + path[depth, 2], starts[column + 1]):
                target = base + edges[np.uint64(edge)]
                seen = rank[np.uint64(target)]
                if seen == 0:
                    entering, entering_layer = target, (layer + 1 if target >= states else 0)
                    path[depth, 2] = edge + 1 - starts[column]
                    break
                if target == node:
                    looped[node] = True
                low = min(low, seen)
            path[depth, 3] = low
            if entering >= 0:
                continue
            if table[layer, 3] >= 0:
                path[depth, 1], path[depth, 2] = table[layer, 3], 0
                continue
            if low == rank[node]:
                cyclic = waiting[waiting_count - 1] != node or (node < states and looped[node])
                member = -1
                while member != node:
                    waiting_count -= 1
                    member = waiting[waiting_count]
                    rank[member] = _DONE
                    if cyclic and member < states:
                        labels[member] = found
                found += cyclic
            depth -= 1
            if depth < 0:
                break
            path[depth, 3] = min(path[depth, 3], low)
