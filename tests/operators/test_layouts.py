"""Every layout, merge and reduction is the same matrix."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from bigdemog.operators import band_products, fusion, layouts
from bigdemog.operators.columns import Band
from bigdemog.operators.factors import Move, Scale
from bigdemog.operators.operator import Operator
from bigdemog.operators.product import Product
from bigdemog.operators.reduction import Reduction

LAYOUTS = ["_by_blocks", "_by_panels", "_by_band", "_by_indices", "_by_scipy"]


def banded(rng, axis, after, before, given):
    """A move whose blocks are shifted bands with an empty column, and those blocks as a tensor."""
    offsets = np.arange(after)[:, None] - np.arange(before) * after / before
    blocks = rng.random((*given.values(), after, before))
    blocks *= np.abs(offsets + rng.integers(-2, 3, (*given.values(), 1, 1))) < max(after / 6, 2)
    blocks[..., before // 2] *= before < 3
    matrix = sp.csc_array(sp.block_diag(blocks.reshape(-1, after, before)).toarray())
    return Move(Band.of(matrix) if rng.random() < 0.5 else matrix, {axis: (after, before)}, given), blocks


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "roles", [each for each in itertools.product("fgm", repeat=3) if each.count("m") == 1], ids="".join
)
def test_each_layout_with_the_axes_in_any_order(roles, layout):
    rng, axis = np.random.default_rng(0), roles.index("m")
    shape = tuple(70 if role == "m" else 3 + place for place, role in enumerate(roles))
    given = {place: shape[place] for place, role in enumerate(roles) if role == "g"}
    move, blocks = banded(rng, axis, 55, 70, given)
    letters = "".join("abc"[place] for place in given)
    old, new = ("abc".replace("abc"[axis], letter) for letter in "ji")
    x, y = rng.random(shape), rng.random(move.result_shape(shape))
    product = getattr(layouts, layout)
    assert_allclose(product(move, x.shape, False)(x), np.einsum(f"{letters}ij,{old}->{new}", blocks, x))
    assert_allclose(product(move, y.shape, True)(y), np.einsum(f"{letters}ij,{new}->{old}", blocks, y))


@pytest.mark.parametrize("by_blas", [0, np.inf])
@pytest.mark.parametrize("after", [1, 20])
@pytest.mark.parametrize("seed", range(6))
def test_merged_moves(seed, after, by_blas, monkeypatch):
    monkeypatch.setattr(band_products, "_BY_BLAS", by_blas)
    monkeypatch.setattr(fusion, "_forecast", lambda *_: 0)
    rng = np.random.default_rng(seed)
    first, second = (
        banded(rng, 1, *lengths, given if rng.random() < 0.5 else {})[0]
        for lengths, given in (((300, 25), {0: 3}), ((after, 300), {2: 2}))
    )
    product = Product((3, 25, 2), [first, Scale(rng.random((3, 300, 1)).round(1)), second])
    merged = fusion.fused(product)
    assert len(merged.factors) == 1
    assert_allclose(merged.dense, product.dense)


@pytest.mark.parametrize("seed", range(6))
def test_a_reduction_keeps_the_operators(seed):
    rng, shape = np.random.default_rng(seed), (3, 60)
    onto, back = banded(rng, 1, 20, 60, {0: 3})[0], banded(rng, 1, 60, 20, {})[0]
    mixing, born = Move.along(0, rng.random((3, 3))), banded(rng, 1, 60, 1, {0: 3} if seed % 2 else {})[0]
    U = Operator(shape, [Product(shape, [Scale(rng.random(shape)), onto, back, mixing]), Product(shape, [onto, back])])
    F = Operator(shape, [Product(shape, [Scale(rng.random(shape)), Move.total(1, 60), born, mixing])])
    reduction = Reduction([U, F])
    Q = reduction.Q.dense()
    assert Q.shape == (180, 3 * (23 if seed % 2 else 21))
    for operator, R, reduced in zip((U, F), reduction.R, reduction.reduced, strict=True):
        assert_allclose(Q @ R.dense(), operator.dense())
        assert_allclose(R.dense() @ Q, reduced.dense())
