"""Dual chains whose grids are far too narrow, so that much of their mass has shrunk noise."""

import numpy as np

import sparsemc as sm
from sparsemc._chain.step import Origin, Start, Step
from sparsemc._models.access import forward_map


def share_in_box(model, k, x, noise, low, high):
    """theta at the states ``(N, d)``, and the share of each move that stays in a box."""
    theta = model._coefficients(k, x)
    reach = noise.radius * np.linalg.norm(theta, axis=2)
    room = np.minimum(x - low, high - x)
    return theta, np.minimum(0.999 * room / np.maximum(reach, 1e-300), 1).min(axis=1)


def boxed_chain(model, count, noise, low, high):
    """The chain on `count` even nodes along each axis of a box, with a record worked out here."""
    d = np.size(model.x0)
    axes = np.meshgrid(*[np.linspace(low, high, count)] * d, indexing="ij")
    grid = np.stack(axes, axis=-1).reshape(-1, d)
    states = [np.reshape(model.x0, (1, d)).astype(float)]
    weights = np.ones(1)
    steps = []
    for k in range(model.steps):
        x = states[-1]
        theta, share = share_in_box(model, k, x, noise, low, high)
        matrix = sm.transition_matrix(x, share[:, None, None] * theta, grid, noise)
        variance = (theta**2).sum(axis=(1, 2)) * noise._covariance(theta.shape[2])[0, 0]
        split = matrix @ (grid**2).sum(axis=1) - (x**2).sum(axis=1) - share**2 * variance
        steps.append(
            Step(
                grid,
                matrix,
                distortion=abs(weights @ split),
                rescaling=weights @ ((1 - share) ** 2 * variance),
                shrunk=weights[share < 1].sum(),
            )
        )
        states.append(grid)
        weights = weights @ matrix
    grids = [x.reshape(-1, *np.shape(model.x0)) for x in states]
    chain = sm.Chain.__new__(sm.Chain)
    chain._fill(
        grids,
        [step.matrix for step in steps],
        np.ones(1),
        model.times,
        forward_map(model, model.times),
    )
    chain._origin = Origin(
        model, "dual", Start(sm.Measure([model.x0])), [noise] * len(steps), steps
    )
    return chain
