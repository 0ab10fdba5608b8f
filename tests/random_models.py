"""Seeded random models of one to four axes, each with its matrices built by the dense oracle."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import bigdemog as bd
from tests import oracle

KINDS = ("ages", "environment", "mesh", "classes", "classes")


@dataclass
class Case:
    model: bd.Model
    U: np.ndarray
    births: list
    kinds: dict

    @property
    def F(self):
        return sum(self.births)


def stochastic(rng, *shape):
    matrix = rng.uniform(0.05, 1, shape)
    return matrix / matrix.sum(axis=-2, keepdims=True)


def function_of(names, body):
    """A function whose arguments are `names`, which it hands to `body` in order."""
    import inspect

    def function(**values):
        return body(*(values[name] for name in names))

    function.__signature__ = inspect.Signature([inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names])
    return function


def _axis(rng, kind):
    n = int(rng.integers(2, 5))
    if kind == "ages":
        return bd.Ages(n + 1, open_ended=bool(rng.integers(2)))
    if kind == "environment":
        return bd.Environment(stochastic(rng, n, n))
    return bd.Mesh(0, 2, n + 2) if kind == "mesh" else bd.Classes(n)


def _move(rng, axes, name):
    """A move, and the function from an index of the other axes to its block."""
    names, axis = list(axes), axes[name]
    given = [other for other in names if other != name and rng.random() < 0.5]
    if isinstance(axis, bd.Mesh):
        slopes = rng.uniform(-0.1, 0.1, len(given))
        own = rng.choice([0, 0.6])

        def block(index):
            shift = sum(s * axes[g].values[index[names.index(g)]] for s, g in zip(slopes, given, strict=True))
            return oracle.normal_columns(axis.values, 0.6 + own * axis.values + shift, 0.5)

        terms = [f"{float(s)!r} * {g}" for s, g in [*zip(slopes, given, strict=True), (own, name)] if s]
        return bd.Normal(" + ".join(["0.6", *terms]), 0.5), block
    given = [other for other in given if not isinstance(axes[other], bd.Mesh)]
    table = stochastic(rng, *(axes[other].size for other in given), axis.size, axis.size)
    if rng.random() < 0.3:
        table = np.tril(table) / np.tril(table).sum(axis=-2, keepdims=True)
    form = sp.csr_array if rng.random() < 0.5 else np.array
    move = function_of(given, lambda *at: form(table[at])) if given else form(table)
    return move, lambda index: table[tuple(index[names.index(other)] for other in given)]


def _kernel(rng, axes, low, high, offspring):
    shape = tuple(axis.size for axis in axes.values())
    rate = rng.uniform(low, high, [n if rng.random() < 0.7 else 1 for n in shape])
    dense, moves = np.diag(np.broadcast_to(rate, shape).ravel()), {}
    for name in map(str, rng.permutation(list(axes))):
        if isinstance(axes[name], bd.Mesh | bd.Classes) and (offspring or rng.random() < 0.8):
            moves[name], block = _move(rng, axes, name)
            dense = oracle.along(shape, list(axes).index(name), block) @ dense
    for place, axis in enumerate(axes.values()):
        if isinstance(axis, bd.Ages):
            matrix = np.eye(axis.size, k=-1) * (not offspring)
            matrix[0] = offspring
            matrix[-1, -1] = axis.open_ended and not offspring
        elif isinstance(axis, bd.Environment):
            matrix = axis.chain.toarray()
        else:
            continue
        dense = oracle.along(shape, place, lambda _, matrix=matrix: matrix) @ dense
    return bd.Kernel(rate, **moves), dense


def random_case(seed, dimensions=None, **options):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(KINDS, dimensions or 1 + seed % 4, replace=False)
    kinds = {f"{kind}{place}": str(kind) for place, kind in enumerate(kinds)}
    axes = {name: _axis(rng, kind) for name, kind in kinds.items()}
    count = int(rng.integers(1, 3))
    survival = [_kernel(rng, axes, 0.3 / count, 0.9 / count, False) for _ in range(count)]
    births = [_kernel(rng, axes, 0.1, 0.9, True) for _ in range(rng.integers(1, 3))]
    model = bd.Model(axes, survival=[k for k, _ in survival], reproduction=[k for k, _ in births], **options)
    return Case(model, sum(dense for _, dense in survival), [dense for _, dense in births], kinds)
