"""The graph of a computation, linearised. Nodes hold no values, only the linear maps between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

_births = count()


class Edge(NamedTuple):
    """`push` takes a change in the parent to one in the child; `pull` is its transpose."""

    parent: Node
    push: Callable[[Any], Any]
    pull: Callable[[Any], Any]


class Node:
    """A step of the computation or, without edges, an input known as `source`."""

    def __init__(self, edges: Sequence[Edge] = (), source: Any = None) -> None:
        self.edges, self.source, self._birth = edges, source, next(_births)

    def ancestry(self) -> list[Node]:
        """This node and all that it depends on, each after its parents."""
        found, waiting = {self}, [self]
        while waiting:
            parents = {edge.parent for edge in waiting.pop().edges} - found
            found |= parents
            waiting += parents
        return sorted(found, key=lambda node: node._birth)

    def backward(self, weights: Any) -> list[tuple[Any, Any]]:
        """Each source, with the gradient with respect to it of the sum of this node under `weights`."""
        pending, sources = {self: weights}, []
        for node in reversed(self.ancestry()):
            gradient = pending.pop(node)
            sources += [] if node.edges else [(node.source, gradient)]
            for parent, _, pull in node.edges:
                pending[parent] = pending[parent] + pull(gradient) if parent in pending else pull(gradient)
        return sources

    def forward(self, change_in: Callable[[Any], Any]) -> Any:
        """The change in this node, given that in each source. None stands for no change."""
        changes: dict[Node, Any] = {}
        for node in self.ancestry():
            parts = [push(changes[parent]) for parent, push, _ in node.edges if changes[parent] is not None]
            changes[node] = sum(parts[1:], parts[0]) if parts else None if node.edges else change_in(node.source)
        return changes[self]
