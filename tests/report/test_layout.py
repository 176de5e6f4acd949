import numpy as np
import pytest
from pytest import approx

from feedermarket.report.feeder_map import lay_out


def random_tree(size, seed):
    end = np.arange(1, size)
    return np.maximum(end - np.random.default_rng(seed).geometric(0.3, size - 1), 0), end


def crossings(places, start, end):
    def side(a, b, c):
        u, v = b - a, c - a
        return np.sign(np.round(u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0], 9))

    a, b, c, d = places[start, None], places[end, None], places[None, start], places[None, end]
    return ((side(a, b, c) * side(a, b, d) < 0) & (side(c, d, a) * side(c, d, b) < 0)).sum()


@pytest.mark.parametrize("seed", range(5))
def test_an_automatic_layout_has_no_crossing_and_no_two_buses_in_one_place(seed):
    start, end = random_tree(300, seed)
    places = lay_out(np.full((300, 2), np.nan), start, end, slack=seed)
    assert len(np.unique(places, axis=0)) == 300
    assert crossings(places, start, end) == 0


def test_a_chain_of_any_depth_is_a_straight_line():
    places = lay_out(np.full((8500, 2), np.nan), np.arange(8499), np.arange(1, 8500), 0)
    assert places[:, 0].tolist() == list(range(8500))
    assert not places[:, 1].any()


def test_coordinates_that_are_all_alike_are_ignored():
    start, end = random_tree(20, 0)
    assert len(np.unique(lay_out(np.zeros((20, 2)), start, end, 0), axis=0)) == 20


def test_missing_coordinates_are_filled_in_beside_the_given_ones():
    gap = [np.nan, np.nan]
    given = np.array([gap, [0, 0], [1, 0], gap, [5, 2], [6, 2], gap, [7, 2]])
    places = lay_out(given, np.array([0, 1, 2, 3, 4, 5, 5, 5]), np.array([1, 2, 3, 4, 5, 6, 7, 7]), 0)
    assert places[[1, 2, 4, 5, 7]].tolist() == given[[1, 2, 4, 5, 7]].tolist()
    assert places[3] == approx([3, 1])
    assert np.linalg.norm(places[[0, 6]] - places[[1, 5]], axis=1) == approx([1, 1])


def test_one_bus_has_a_place():
    none = np.zeros(0, int)
    assert lay_out(np.full((1, 2), np.nan), none, none, 0).tolist() == [[0, 0]]
