"""Adjusted mutual information against scikit-learn's, and against every permutation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_mutual_info_score
from support import as_batch

from ctgpu._counting.counter import count
from ctgpu._statistics.information import Links, information_in, information_of
from ctgpu._tables.codes import Codes


@given(
    st.integers(0, 2**32), st.integers(2, 9), st.integers(2, 9), st.sampled_from([30, 200, 3000])
)
def test_strength_is_adjusted_mutual_information_times_coverage(seed, height, width, n):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(n, rng.dirichlet(np.full(height * width, 0.3))).reshape(height, width)
    tables = as_batch([counts]).without_empty_levels()
    x, y = np.divmod(np.arange(counts.size).repeat(counts.ravel()), width)
    expected = max(adjusted_mutual_info_score(x, y), 0) * (tables.shapes.min() > 1)
    found = strengths_of(tables, 2 * n, targeted=False)[0]
    unusual_rows = min(n - counts.sum(axis=axis).max() for axis in (0, 1))
    assert found <= expected / 2 + 1e-4
    assert unusual_rows <= 2 or found == pytest.approx(expected / 2, abs=1e-4)


def test_the_mean_by_chance_approaches_half_the_degrees_of_freedom():
    tables = as_batch([np.full((3, 4), 10**10), np.array([[10**11, 0], [0, 3]])])
    assert information_in(tables).by_chance[0] == pytest.approx(3)
    assert strengths_of(tables, 10**11 + 3, targeted=False)[1] == pytest.approx(1, abs=1e-4)


def test_a_target_is_measured_by_its_own_entropy():
    tables = as_batch([np.array([[50, 50, 0, 0], [0, 0, 50, 50]])])
    assert strengths_of(tables, 200, targeted=True)[0] == pytest.approx(1)
    assert strengths_of(tables, 200, targeted=False)[0] == pytest.approx(2 / 3, abs=0.01)


def strengths_of(tables, observations, targeted):
    return Links(None, tables.totals, information_in(tables)).strengths(observations, targeted)


def test_an_empty_level_adds_no_information_and_fractions_stay_fractions():
    counts = np.array([[1.5, 0, 0.25], [0, 0, 0], [0.5, 0, 4]])
    with_empty, without = (information_of(t[..., None]) for t in (counts, counts[::2, ::2]))
    np.testing.assert_allclose(with_empty, without)
    codes = Codes(np.array([[0, 0, 1, 1], [0, 1, 0, 1]]), counts[::2, ::2].ravel())
    for controls in (None, np.array([[-1]])):
        tables = count(codes, np.array([2, 2]), np.array([[0, 1]]), controls)
        np.testing.assert_allclose(information_in(tables), without)
