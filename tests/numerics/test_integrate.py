"""The building blocks of the Gaussian integrators, each against an independent value."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from sparsemc._numerics.integrate.csr import RowBlock, join_blocks, stack_rows
from sparsemc._numerics.integrate.gather import SparseAccumulator, gather
from sparsemc._numerics.integrate.legendre import legendre_rules, order_for, whole_rules
from sparsemc._numerics.integrate.normal import interval_weights
from sparsemc._numerics.integrate.profile import radial_profile
from sparsemc._numerics.integrate.series import CHEBYSHEV, POWERS, fit_series
from sparsemc._numerics.integrate.simplices import simplex_weights
from sparsemc._numerics.integrate.whitening import whitening_frames


@pytest.mark.parametrize("pairs", [1, 7, 60])
def test_legendre_rules_are_scipys(pairs):
    rules = legendre_rules()
    nodes, weights = special.roots_legendre(2 * pairs)
    assert rules.nodes[pairs, :pairs] == pytest.approx(nodes[::-1][:pairs], abs=1e-14)
    assert rules.weights[pairs, :pairs] == pytest.approx(weights[:pairs], abs=1e-13)


@pytest.mark.parametrize("length", [0.1, 2.0, 16.0])
def test_the_tabulated_order_integrates_a_gaussian(length):
    nodes, weights = whole_rules(2)
    row = order_for(length, legendre_rules()) // 2
    half = length / 2
    mass = half * weights[row] @ stats.norm.pdf(half * nodes[row])
    assert mass == pytest.approx(math.erf(half / math.sqrt(2)), abs=1e-13)


@pytest.mark.parametrize(("low", "high"), [(-0.1, 0.2), (-3, 1), (1, 4), (20, 20.01), (-9, -7)])
def test_interval_weights_keep_their_relative_accuracy(low, high):
    def weight(other_end):
        def integrand(z):
            return abs(z - other_end) / (high - low) * stats.norm.pdf(z)

        return integrate.quad(integrand, low, high, epsabs=0, epsrel=1e-11)[0]

    expected = (weight(high), weight(low))
    assert interval_weights(float(low), float(high)) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(("frequency", "form"), [(0.5, POWERS), (10, CHEBYSHEV)])
def test_a_series_is_in_powers_only_where_they_do_not_cancel(frequency, form):
    points = np.cos((np.arange(256) + 0.5) * np.pi / 256)
    series = fit_series(np.cos(frequency * points))
    assert series.form == form
    assert len(series.terms) % 2 == 0
    x = np.linspace(-1, 1, 50)
    evaluate = np.polynomial.polynomial.polyval
    if form == CHEBYSHEV:
        evaluate = np.polynomial.chebyshev.chebval
    assert evaluate(x, series.terms[::-1]) == pytest.approx(np.cos(frequency * x), abs=1e-13)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("hidden", [0, 1, 2])
def test_a_simplex_round_the_ball_has_its_mass_and_mean(k, hidden):
    vertices = 40 * np.vstack([np.eye(k), -np.ones(k)])
    weights = simplex_weights(vertices[None], radial_profile(2.0, k, k + hidden))[0]
    assert weights == pytest.approx(stats.chi2.cdf(4, k + hidden) / (k + 1), abs=1e-13)


def test_a_thin_triangle_is_integrated_in_slices():
    height = 1e-9
    z = np.array([[[-1.0, 0], [1, 0], [0, height]]])
    profile = integrate.quad(lambda x: (1 - x) * stats.norm.pdf(x), 0, 1)[0]
    mass = 2 * height * stats.norm.pdf(0) * profile
    assert simplex_weights(z, radial_profile(5.0, 2, 2)).sum() == pytest.approx(mass, 1e-10, 0)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_frame_makes_the_noise_standard(rank):
    rng = np.random.default_rng(rank)
    theta = np.zeros((5, 3, 4))
    theta[:, :, :rank] = rng.normal(size=(5, 3, rank))
    frames = whitening_frames(rng.normal(size=(5, 3)), theta, 4.0, np.zeros(3))
    assert (frames.ranks == rank).all()
    whitened = frames.matrices[:, :rank] @ theta
    assert np.abs(whitened @ whitened.mT - np.eye(rank)).max() < 1e-12


def test_gather_sums_by_node_in_order_and_drops_zeros():
    cell_nodes = np.array([[70, 3], [3, 5]], np.int32)
    cells = np.array([0, 1, 1], np.int32)
    weights = np.array([[1.0, 2], [4, 8], [0, 16]])
    block = gather(np.array([0, 2, 3]), cells, weights, cell_nodes, SparseAccumulator.empty(71))
    assert block.counts.tolist() == [3, 1]
    assert block.indices.tolist() == [3, 5, 70, 5]
    assert block.data.tolist() == [6, 8, 1, 16]


def test_stacked_blocks_make_the_whole_matrix_when_later_rows_are_longer():
    counts = np.arange(300)
    indices = np.concatenate([np.arange(count, dtype=np.int32) for count in counts])
    matrix = join_blocks([RowBlock(counts, indices, indices + 1.0)], 300)
    stacked = stack_rows(lambda start, stop: [RowBlock.of(matrix[start:stop])], matrix.shape)
    assert (stacked.toarray() == np.tril(np.tile(counts + 1, (300, 1)), -1)).all()
