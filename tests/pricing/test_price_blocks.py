"""The building blocks of `price`, each against exact values."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

from sparsemc._pricing.budget import Budget
from sparsemc._pricing.continuation import ContinuationValue, OutOfReach
from sparsemc._pricing.discretisations.birth_death import OFFSETS, birth_death_rates
from sparsemc._pricing.discretisations.finite_differences import derivatives, summing_error
from sparsemc._pricing.discretisations.generator import Generator
from sparsemc._pricing.discretisations.lamperti import LampertiTransform
from sparsemc._pricing.discretisations.stencils import along_line, interpolation_errors
from sparsemc._pricing.error_estimate import Convergence, discretisation_error, richardson_weights
from sparsemc._pricing.projection import GridProjection
from sparsemc._pricing.reach import FiniteSet, MemoryRange
from sparsemc._pricing.thinning import thinned

NODES = np.arange(81.0)
MASSES = norm.pdf(NODES, 40, 5)


def test_stencils_reproduce_degree_seven_up_to_the_ends():
    polynomial = np.polynomial.Chebyshev(np.arange(1.0, 9), domain=[0, 80])
    starts = np.array([0, 37.3, 78])
    values = along_line(polynomial(NODES), starts, 0.25, 9)
    assert values == pytest.approx(polynomial(starts[:, None] + 0.25 * np.arange(9)), abs=1e-12)


def test_stencils_know_their_error():
    values = np.cos(NODES / 3)
    middles = along_line(values, np.array([10.5]), 1 + 1e-15, 60)[0]
    worst = np.abs(middles - np.cos((10.5 + np.arange(60)) / 3)).max()
    assert worst == pytest.approx(interpolation_errors(values)[10:70].max(), rel=0.05)


def projected_mean(f, method, marks=()):
    """The mean of f under the normal law of MASSES, and the error that the projection reports."""

    def sample(rows, starts, step, count):
        return np.asarray(f(starts[:, None] + step * np.arange(count)), dtype=float)

    density = MASSES[None] / MASSES.max()
    projection = GridProjection(sample, 1, density, None, np.array(marks, float), 1e-10, Budget())
    table, errors = (
        projection.everywhere(4) if method == "everywhere" else projection.where_rough(False)
    )
    return table[0] @ MASSES, errors[0]


@pytest.mark.parametrize("method", ["everywhere", "where_rough"])
@pytest.mark.parametrize("place", [40, 41.37, 33.999])
def test_projection_integrates_a_kink_or_a_jump_wherever_it_lies(method, place):
    z = (place - 40) / 5
    digital, error = projected_mean(lambda x: x > place, method)
    # What is left is the stencils' error on the density, about 2e-8 at five nodes to a deviation.
    assert digital == pytest.approx(norm.sf(z), abs=5e-8)
    assert 0 < error < 1e-9
    call, _ = projected_mean(lambda x: np.maximum(x - place, 0), method)
    assert call == pytest.approx(5 * (norm.pdf(z) - z * norm.sf(z)), abs=1e-7)


@pytest.mark.parametrize("method", ["everywhere", "where_rough"])
def test_projection_finds_a_narrow_feature_at_its_marks(method):
    def box(x):
        return (x > 41.31) & (x < 41.32)

    assert projected_mean(box, method)[0] == 0
    mass = norm.cdf(41.32, 40, 5) - norm.cdf(41.31, 40, 5)
    assert projected_mean(box, method, [41.31, 41.32])[0] == pytest.approx(mass, abs=1e-9)


UNIT_RANGE = MemoryRange(0, 1, np.linspace(0, 1, 512))


def continuation(reach, f, threshold):
    """Of the function ``f(*memory) * (1 + place)``."""

    def compute(memory):
        return f(*memory)[:, None, None] * (1 + NODES)

    return ContinuationValue(reach, compute, lambda: MASSES, 1.0, False, threshold)


def read(table, *memory):
    """At the places 10.5, 11, 11.5 and so on, with the factor of the place taken out."""
    count = len(memory[0])
    values = table.read([m[None] for m in memory], np.zeros(1, int), np.array([10.5]), 0.5, count)
    return values[0] / (11.5 + 0.5 * np.arange(count))


def test_an_exact_entry_and_two_interpolated_ones():
    def f(a, flag, b):
        return np.exp(a * flag) * np.sin(3 * b)

    table = continuation([UNIT_RANGE, FiniteSet(np.array([-1.0, 0, 2])), UNIT_RANGE], f, 1e-7)
    rng = np.random.default_rng(0)
    memory = rng.random(50), rng.choice([-1.0, 0, 2], 50), rng.random(50)
    assert read(table, *memory) == pytest.approx(f(*memory), abs=1e-8)
    assert table.error <= 1e-7


def test_panels_close_in_on_a_kink():
    table = continuation([UNIT_RANGE], lambda m: np.abs(m - 0.37), 1e-9)
    memory = np.linspace(0, 1, 120)
    assert read(table, memory) == pytest.approx(np.abs(memory - 0.37), abs=1e-12)


@pytest.mark.parametrize(
    ("reach", "exact"), [(UNIT_RANGE, False), (FiniteSet(np.arange(2.0)), True)]
)
def test_a_memory_out_of_reach_is_reported(reach, exact):
    with pytest.raises(OutOfReach) as caught:
        read(continuation([reach], np.exp, 1e-6), np.array([1, 1.5]))
    assert (caught.value.entry, caught.value.values[-1], caught.value.exact) == (0, 1.5, exact)


def test_thinning_computes_few_nodes_of_a_smooth_function():
    asked = []

    def compute(nodes):
        asked.extend(nodes)
        return np.exp(nodes / 400)[None]

    table, error = thinned(compute, np.full(401, 1 / 401), 1e-8)
    assert len(asked) == 51
    assert np.abs(table[0] - np.exp(np.arange(401) / 400)).mean() <= error < 1e-8


def test_richardson_removes_two_terms_of_the_series():
    h = 1 / np.array([2, 3, 4])
    assert richardson_weights([2, 3, 4]) @ (7 + 3 * h**2 - 5 * h**4) == pytest.approx(7, abs=1e-13)


@pytest.mark.parametrize("convergence", Convergence)
@pytest.mark.parametrize("ratio", [0.01, 0.3, 0.6, 0.8])
def test_the_estimate_covers_geometric_convergence(convergence, ratio):
    errors = ratio ** np.arange(4)
    changes = list(-np.diff(errors)[:, None])
    estimate = discretisation_error(changes, convergence)[0]
    assert errors[-1] <= estimate <= 2 * errors[-3]


def test_two_levels_that_agree_by_luck_are_not_believed():
    changes = [np.array([1e-3]), np.array([0.0])]
    assert discretisation_error(changes, Convergence.GENERAL) == pytest.approx([7e-4])
    stalled = [np.array([change]) for change in (1, 0.1, 1e-3, 0, 0)]
    assert discretisation_error(stalled, Convergence.GENERAL) == pytest.approx([1.5e-4])


def test_summing_error_sees_a_jump_and_not_a_smooth_row():
    smooth, jump = summing_error(np.array([MASSES, MASSES * (NODES >= 40)]))
    assert smooth < 1e-12
    assert jump == pytest.approx(MASSES[40] / 2, rel=0.02)


def test_derivatives_of_a_quadratic_on_uneven_nodes():
    x, y = np.meshgrid([-1, 0, 2], [-0.5, 0, 0.3], indexing="ij")
    block = 1 + 2 * x + 3 * y + 4 * x * x + 5 * x * y + 6 * y * y
    value, gradient, hessian = derivatives(block[None], [(1, 2), (0.5, 0.3)])
    assert [*value, *gradient[0], *hessian.ravel()] == pytest.approx([1, 2, 3, 8, 5, 5, 12])


def test_the_chebyshev_series_is_the_matrix_exponential():
    grid = np.geomspace(1, 5, 30)
    powers = np.array([1, 1, 2])  # the first two slices are in proportion
    rates = birth_death_rates(
        grid, lambda k, x: 0.3 * (1 + k[:, None]) * x ** powers[k, None], 3, [], np.full(29, 1e-6)
    )
    lengths = np.array([0.7, 0.1, 1e-4])
    expected = np.eye(30)
    for (down, up), length in zip(rates, lengths, strict=True):
        matrix = np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up)
        assert matrix @ grid == pytest.approx(0, abs=1e-11)
        expected = expm(length * matrix) @ expected
    generator = Generator(OFFSETS, rates, lengths).merged()
    assert len(generator.lengths) == 2
    assert pytest.approx(expected, abs=1e-13) == generator.expect(np.eye(30), 1, 0, Budget()).T


def test_a_node_holds_a_path_as_long_as_the_diffusion_does_across_a_jump():
    rates = birth_death_rates(
        np.arange(3.0), lambda k, x: np.where(x < 0.3, 1.0, 4.0), 1, [], np.full(2, 1e-7)
    )
    mean_time = 0.3**2 / 2 + (1 - 0.3**2 / 2) / 4  # the hat's integral over the variance
    assert 1 / rates[0, :, 1].sum() == pytest.approx(mean_time, rel=1e-6)


def test_the_lamperti_transform_of_a_shifted_lognormal():
    transform = LampertiTransform(lambda x: 0.2 * np.abs(x + 50), 100.0, 30.0)
    assert transform.boundaries == [pytest.approx(-50), None]
    z = np.linspace(-4, 4, 9)
    assert transform.levels(z) == pytest.approx(150 * np.exp(0.2 * z) - 50, rel=1e-3)
