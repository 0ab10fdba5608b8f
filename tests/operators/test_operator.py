import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components, shortest_path

from bigdemog.operators import graph
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.low_rank import LowRank, narrowed
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product

SHAPE = (3, 4, 2)


def sparse_operator(seed, density=0.35):
    """Random factors with many zeros: scalings, moves, a joint move, and a move that forgets its origin."""
    rng = np.random.default_rng(seed)

    def move(axes, given, before=None):
        rows = np.prod([SHAPE[axis] for axis in axes])
        count = int(np.prod([SHAPE[axis] for axis in given]))
        blocks = [
            rng.random((rows, before or rows)) * (rng.random((rows, before or rows)) < density) for _ in range(count)
        ]
        matrix = sp.csc_array(sp.block_diag(blocks).toarray())
        return Move(matrix, {a: (SHAPE[a], before or SHAPE[a]) for a in axes}, {a: SHAPE[a] for a in given})

    def scale(*shape):
        return Scale(rng.random(shape) * (rng.random(shape) < 0.8))

    terms = [
        [scale(3, 1, 2), move([1], [2]), move([0], [])],
        [move([2, 0], [1]), scale(1, 4, 1)],
        [scale(3, 4, 1), Move.total(1, 4), move([1], [0], before=1), move([2], [])],
        [scale(*SHAPE)],
    ]
    return Operator(SHAPE, [Product(SHAPE, terms[each]) for each in rng.permutation(4)[: 1 + seed % 3]])


def written_out(operator, transposed=False):
    size = np.prod(operator.result_shape) if transposed else operator.size
    return np.column_stack([operator.apply(unit, transposed) for unit in np.eye(size)])


seeds = pytest.mark.parametrize("seed", range(24))


def test_a_joint_move_sees_the_old_values_of_all_its_axes():
    rng = np.random.default_rng(0)
    tensor, x = rng.random((4, 2, 3, 2, 3)), rng.random(SHAPE)
    move = Move(sp.csc_array(sp.block_diag(tensor.reshape(4, 6, 6))), {2: (2, 2), 0: (3, 3)}, {1: 4})
    assert_allclose(move.apply(x), np.einsum("jKIki,ijk->IjK", tensor, x))


@seeds
def test_every_view_of_an_operator_is_the_same_matrix(seed):
    operator = sparse_operator(seed)
    dense = written_out(operator)
    assert_allclose(written_out(operator, transposed=True), dense.T)
    assert_allclose(operator.assemble().toarray(), dense)
    assert_allclose(operator.assemble(np.array([1, 7, 20])).toarray(), dense[:, [1, 7, 20]])
    assert_allclose(operator.column_sums, dense.sum(axis=0))
    thin = LowRank(Operator(SHAPE, map(narrowed, operator.terms)))
    x = np.arange(24.0)
    assert_allclose(thin.spread(thin.gather(x)), dense @ x)
    assert_allclose(thin.spread(thin.gather(x, True), True), dense.T @ x)


@seeds
@pytest.mark.parametrize(("targets", "sources"), [([0], [1]), ([1], [1]), ([0, 2], [1, 2])])
def test_blocks_and_sums_along_an_axis(seed, targets, sources):
    operator = sparse_operator(seed)
    tensor = written_out(operator).reshape(SHAPE + SHAPE)
    for axis in (0, 1):
        expected = tensor.take(targets, axis).take(sources, 3 + axis)
        block = operator.block(axis, np.array(targets), np.array(sources))
        assert_allclose(written_out(block).reshape(expected.shape), expected)
        assert not expected.any() or operator.marginal(axis).toarray()[np.ix_(targets, sources)].any()
        x = np.arange(24.0).reshape(SHAPE)
        summed = sum(term.summed([axis]).apply(x) for term in operator.terms)
        assert_allclose(summed, np.tensordot(tensor, x, 3).sum(axis, keepdims=True))


@seeds
@pytest.mark.parametrize("limit", [0, 10**6])
def test_classes_and_reach_agree_with_the_assembled_graph(seed, limit, monkeypatch):
    monkeypatch.setattr(graph, "ASSEMBLE_UP_TO", limit)
    operator = sparse_operator(seed)
    edges = written_out(operator) > 0
    _, expected = connected_components(edges, connection="strong")
    cyclic = (np.bincount(expected)[expected] > 1) | edges.diagonal()
    labels = graph.classes(operator)
    assert_array_equal(labels >= 0, cyclic)
    assert_array_equal((labels[:, None] == labels)[cyclic], (expected[:, None] == expected)[cyclic])
    leads = np.isfinite(shortest_path(sp.csr_array(edges.T)))
    targets = np.isin(np.arange(24), [3, 17])
    assert_array_equal(graph.reaching(operator, targets), leads[:, targets].any(axis=1))
    assert_array_equal(graph.closed(operator, labels), cyclic & (leads <= leads.T).all(axis=1))
