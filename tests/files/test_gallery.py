import pytest
from numpy.testing import assert_allclose

import bigdemog as bd
from bigdemog.files import gallery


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
