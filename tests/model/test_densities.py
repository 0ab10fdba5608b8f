import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import bigdemog as bd


def drifting(eviction, cells=100, sd=1.0, drift=0.5):
    growth = bd.Normal(lambda z: z + drift, sd)
    return bd.Model({"z": bd.Mesh(0, 10, cells, eviction=eviction)}, survival=bd.Kernel(0.9, z=growth))


@pytest.mark.parametrize("eviction", ["none", "rescale", "truncate", "clamp"])
def test_each_eviction_rule_against_dense_densities(eviction):
    z = np.arange(0.05, 10, 0.1)
    G = 0.1 * norm.pdf(z[:, None], z + 0.5, 0.4)
    below, above = norm.cdf(0, z + 0.5, 0.4), norm.sf(10, z + 0.5, 0.4)
    if eviction == "clamp":
        G[[0, -1]] += (1 - G.sum(axis=0)) * np.array([below, above]) / (below + above)
    G /= {"rescale": G.sum(axis=0), "truncate": 1 - below - above}.get(eviction, 1)
    model = bd.Model(
        {"z": bd.Mesh(0, 10, 100, eviction=eviction)}, survival=bd.Kernel(0.9, z=bd.Normal("z + 0.5", 0.4))
    )
    assert_allclose(model.U.toarray(), 0.9 * G, atol=1e-14)


def test_eviction_is_corrected_by_default_and_warned_of_otherwise():
    assert_allclose(bd.longevity(drifting("rescale")).by_state, 10)
    with pytest.warns(bd.BigdemogWarning, match="lost over the edge of a mesh"):
        assert_allclose(bd.longevity(drifting("none")).by_state[0], 5.27, atol=0.005)


def test_cells_that_are_too_wide_get_a_number_that_suffices():
    with pytest.warns(bd.BigdemogWarning, match="too wide") as caught:
        drifting("rescale", cells=10, sd=0.2, drift=0)
    cells = int(re.search(r"at least (\d+) cells", str(caught[0].message))[1])
    assert_allclose(drifting("none", cells, sd=0.2, drift=0).U.toarray().sum(axis=0)[cells // 2], 0.9, 1e-7)


def test_a_mean_far_outside_the_mesh_keeps_its_mass_and_warns():
    with pytest.warns(bd.BigdemogWarning, match=r"far outside.*z=9.95"):
        model = drifting("rescale", sd=0.1, drift=30)
    assert_allclose(model.U.toarray()[-1], 0.9)


def test_only_the_band_is_stored():
    assert drifting("rescale", cells=2000, sd=0.01, drift=0).U.tocsr().nnz < 2000 * 35


def test_truncation_gives_the_values_of_ipmr_and_rage():
    """ipmr 0.0.7, popbio 2.8 and Rage 1.8.0, on 250 cells."""
    model = bd.Model(
        {"z": bd.Mesh(0, 10, 250, eviction="truncate")},
        survival=bd.Kernel(lambda z: expit(-1 + 0.5 * z), z=bd.Normal("0.6 + 0.92 * z", 0.1)),
        reproduction=bd.Kernel("exp(-3 + 0.4 * z)", z=bd.Normal(1, 0.3)),
    )
    life = bd.longevity(model)
    found = bd.growth(model).rate, bd.renewal(model).net_reproductive_rate, life.mean, life.variance
    assert_allclose(found, [0.943095652044, 0.190131622046, 1.79983721283, 3.59937300454], 1e-10)
