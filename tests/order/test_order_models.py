"""The hypotheses of the paper's comparison results."""

import numpy as np
import pytest
from scipy import stats

import sparsemc as sm

SKEWED = sm.Measure([-1, 0, 3], [0.6, 0.2, 0.2])
BALL, BOX = sm.TruncatedGaussian(3), sm.TruncatedGaussian(3, region="box")


def arch(theta, x0=0.0, steps=2):
    return sm.ARCH(lambda k, x: theta(x), x0, steps)


def smile(x):
    return np.hypot(1, 0.3 * x)


def diagonal(scale):
    return arch(lambda x: scale * smile(x[:, ::-1])[:, :, None] * np.eye(2), [0, 0])


def black_scholes(vol, corr):
    return sm.BlackScholes([100, 1e-3], vol, corr=corr).euler(1, 3)


def test_black_scholes_is_decided_without_sampling():
    found = sm.compare_models(black_scholes(0.2, 0.5), black_scholes(0.3, 0.3))
    assert (found.applies, found.sampled, found.failed) == ("Proposition 3.1", False, ())
    found = sm.compare_models(black_scholes(0.2, 0.9), black_scholes(0.21, 0))
    assert found.failed == ("order of theta theta'",)
    assert "along" in repr(found)
    with pytest.raises(TypeError, match="applies"):
        bool(found)


@pytest.mark.parametrize("noise", [BALL, sm.QuantizedGaussian(5)])
def test_bounded_noise_is_below_the_model(noise):
    model = arch(smile)
    found = sm.compare_models(model, model, noise_a=noise)
    assert (found.applies, found.sampled) == ("Theorem 3.1", True)
    assert "sampled" in repr(found)
    assert sm.compare_models(model, model, noise_b=noise).failed == ("order of noises",)


def test_either_theta_may_be_the_convex_one():
    def wavy(x):
        return 2 + np.sin(x)

    assert "convex theta of b" in sm.compare_models(arch(wavy), arch(lambda x: 3)).used
    assert "convex theta of a" in sm.compare_models(arch(lambda x: 1), arch(wavy)).used
    found = sm.compare_models(arch(wavy), arch(lambda x: 2 * wavy(x)))
    assert set(found.failed) == {"convex theta of a", "convex theta of b"}
    assert found.hypotheses["convex theta of a"].holds is False
    roots = [sm.CEV(1, vol, 0.5).euler(1, 2) for vol in (0.2, 0.3)]
    assert sm.compare_models(*roots).applies is None


def test_matrix_convexity_allows_an_orthogonal_factor():
    def turning(scale):
        def theta(x):
            cos, sin = np.cos(x[:, 0]), np.sin(x[:, 0])
            return scale * np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)

        return arch(theta, [0, 0])

    assert sm.compare_models(turning(1), turning(2)).applies == "Proposition 3.1"
    found = sm.compare_models(turning(1), turning(2), noise_a=BOX, noise_b=BOX)
    assert {"radial noise of b", "diagonal thetas"} <= set(found.failed)


def test_the_three_kinds_of_symmetry():
    product = sm.Measure(
        [[x, y] for x in SKEWED.points for y in SKEWED.points],
        np.outer(SKEWED.weights, SKEWED.weights).ravel(),
    )
    for noise, needed in (
        (BALL, "radial noise of b"),
        (BOX, "symmetric conditional laws of b"),
        (sm.Rademacher(), "symmetric conditional laws of b"),
        (product, "vanishing conditional means of b"),
        ([BALL, product], "vanishing conditional means of b"),
    ):
        assert (
            needed in sm.compare_models(diagonal(1), diagonal(2), noise_a=noise, noise_b=noise).used
        )
    together = sm.Measure([[1, 1], [-1, -1]])
    found = sm.compare_models(diagonal(1), diagonal(2), noise_a=together, noise_b=together)
    assert "vanishing conditional means of b" in found.failed


def test_each_step_may_meet_its_own_condition():
    a, b = (sm.ARCH(lambda k, x, s=s: s * (2 * k - 1), 0, 2) for s in (1, 2))
    noises = [sm.Rademacher(), SKEWED]
    assert sm.compare_models(a, b, noise_a=noises, noise_b=noises).applies == "Proposition 3.2"
    assert not sm.compare_models(a, b, noise_a=noises[::-1], noise_b=noises[::-1]).applies


@pytest.mark.parametrize("sign", [1, -1])
def test_the_theory_agrees_with_the_trees(sign):
    models = arch(lambda x: sign * smile(x)), arch(lambda x: 1.1 * smile(x))
    found = sm.compare_models(*models, noise_a=SKEWED, noise_b=SKEWED)
    trees = [sm.build_chain(model, noise=SKEWED, scheme="tree") for model in models]
    assert (found.applies is not None) == sm.convex_order(*trees).holds == (sign > 0)


def signs(size, q=1):
    return sm.Measure(size * sm.Rademacher().measure(q).points)


@pytest.mark.parametrize(
    ("a", "b", "q", "holds"),
    [
        (sm.Rademacher(), None, 1, False),
        (None, sm.Rademacher(), 1, False),
        (sm.Rademacher(), None, 2, False),
        (signs(0.797), None, 2, True),  # E|Z| is 0.7979
        (signs(0.799), None, 1, False),
        (signs(0.789), BALL, 1, True),  # and 0.7890 once truncated
        (signs(0.790), BALL, 1, False),
        (BOX, signs(3), 2, True),
        (BOX, signs(2.99), 1, False),
        (sm.TruncatedGaussian(2), BOX, 2, True),
        (BOX, BALL, 2, False),
        (sm.Measure([[0.5, 0.5], [-0.5, -0.5]]), None, 2, True),
        (sm.QuantizedGaussian(2), sm.Rademacher(), 1, True),
        (signs(0.1, 2), BALL, 2, None),
    ],
)
def test_the_order_of_noises(a, b, q, holds):
    a, b = (
        signs(z.points.max(), q) if isinstance(z, sm.Measure) and z.dimension < q else z
        for z in (a, b)
    )
    model = arch(lambda x: np.eye(q), np.zeros(q), 1)
    found = sm.compare_models(model, model, noise_a=a, noise_b=b)
    assert found.hypotheses["order of noises"].holds is holds


@pytest.mark.parametrize(
    ("a", "b", "holds", "sampled"),
    [
        (1.0, 1.1, False, False),
        (0.0, sm.Measure([-1, 1]), True, False),
        (0.0, stats.norm(), True, False),
        (stats.uniform(-1, 2), stats.norm(), True, True),
        (stats.norm(0, 1.01), stats.norm(), False, False),
        (stats.norm(0, 0.01), sm.Measure([-9, 9]), False, False),
        ([0, 0], stats.multivariate_normal([0, 0]), True, False),
    ],
)
def test_the_order_of_starts(a, b, holds, sampled):
    unit = np.eye(2) if isinstance(a, list) else 1
    found = sm.compare_models(arch(lambda x: unit, a, 1), arch(lambda x: unit, b, 1))
    assert found.hypotheses["order of starts"][::2] == (holds, sampled)


def test_failures_say_where():
    late = sm.ARCH(lambda k, x: 1 + (k == 2) * (x > 3), 0, 4)
    detail = (
        sm.compare_models(late, arch(lambda x: 1.5, steps=4))
        .hypotheses["order of theta theta'"]
        .detail
    )
    assert detail.startswith("at step 2, theta has size 2 for a and 1.5 for b at 3.0")
    assert sm.compare_models(arch(lambda x: np.abs(x) / 500), arch(lambda x: 1)).applies is None
    for theta in np.square, np.sqrt, np.exp:
        assert "linear growth" in sm.compare_models(arch(lambda x: 0, 1), arch(theta, 1)).failed


def test_bad_input():
    model = arch(smile)
    for make, message in (
        (lambda: sm.compare_models(sm.BlackScholes(1, 1), model), "euler"),
        (lambda: sm.compare_models(model, arch(smile, steps=3)), "same times"),
        (lambda: sm.compare_models(model, diagonal(1)), "one shape"),
        (lambda: sm.compare_models(model, model, noise_a=[BALL]), "one a step"),
        (lambda: sm.compare_models(model, arch(lambda x: np.eye(2))), "shape"),
    ):
        with pytest.raises(sm.InputError, match=message):
            make()
