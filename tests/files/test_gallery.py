import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.files.models import gallery


def test_soay_sheep():
    model = bd.example("soay_sheep")
    assert_allclose([bd.growth(model).rate, bd.renewal(model).net_reproductive_rate], [1.01483270, 1.09481388], 5e-9)


@pytest.mark.filterwarnings("ignore:.*lost over the edge")
@pytest.mark.parametrize(("cells", "rate"), [(1000, 1.008416634), (4000, 1.008397271)])
def test_the_slow_tree(cells, rate):
    assert_allclose(bd.growth(bd.example("slow_tree").with_cells(size=cells)).rate, rate, 1e-9)


@pytest.mark.parametrize(("cells", "rate"), [(100, 4.545879643), (600, 1.007843926)])
def test_the_slow_tree_on_a_coarse_mesh_gives_the_published_value_with_a_warning(cells, rate):
    with pytest.warns(bd.BigdemogWarning) as caught:
        assert_allclose(bd.growth(bd.load(gallery.files()["slow_tree"], cells={"size": cells})).rate, rate, 1e-9)
    assert any("Use at least 1167 cells" in str(each.message) for each in caught)


def test_the_right_whale():
    model = bd.example("right_whale")
    life = bd.longevity(model)
    assert_allclose(life.by_state, [32.43172414, 34.92413793, 35.32183908, 31.87356322, 36.32183908], 1e-9)
    assert_allclose([life.variance, bd.renewal(model).net_reproductive_rate], [1171.351736, 2.151724138], 1e-9)


def test_calathea():
    growth = bd.growth(bd.example("calathea"))
    assert_allclose([growth.rate, growth.reproductive_value[-1]], [0.9923301194, 37.32090611], 1e-9)


def test_an_unknown_name_lists_the_gallery():
    with pytest.raises(bd.BigdemogError, match=r"Did you mean 'soay_sheep'.*calathea"):
        bd.example("soay")


def rate_and_r0(model):
    return bd.growth(model).rate, bd.renewal(model).net_reproductive_rate


def test_soay_sheep_by_size_alone():
    survives = "logistic(-9.65 + 3.77 * z)"
    model = bd.Model(
        {"z": bd.Mesh(1.6, 3.7, 100, eviction="none")},
        survival=bd.Kernel(survives, z=bd.Normal("1.41 + 0.557 * z", 0.0799)),
        reproduction=bd.Kernel(
            f"0.5 * {survives} * logistic(-7.23 + 2.6 * z) * logistic(1.93)", z=bd.Normal("0.362 + 0.709 * z", 0.159)
        ),
    )
    assert_allclose(rate_and_r0(model), [1.02026081, 1.26401232], 1e-8)


def test_oenothera_loses_its_most_fertile_plants_to_eviction():
    model = bd.example("oenothera")
    with pytest.warns(bd.BigdemogWarning, match="may lower λ"):
        assert_allclose(rate_and_r0(model), [1.05930681, 1.26810846], 1e-8)
    kernels = {"survival": model.survival, "reproduction": model.reproduction, "parameters": model.parameters}
    wider = bd.Model({"size": bd.Mesh(-3.5, 5.5, 250, eviction="none")}, **kernels)
    with pytest.warns(bd.BigdemogWarning, match="by up to 0.2%"):
        assert_allclose(bd.growth(wider).rate, 1.06857714, 1e-8)


def test_ligustrum():
    assert_allclose(bd.growth(bd.example("ligustrum")).rate, 1.22206230, 1e-8)


@pytest.mark.parametrize(("size", "quality", "rate"), [(80, 50, 1.2152086), (160, 100, 1.2152070)])
def test_size_by_quality(size, quality, rate):
    assert_allclose(bd.growth(bd.example("size_quality").with_cells(size=size, quality=quality)).rate, rate, 5e-8)
