"""Which of the paper's comparison results applies to two ARCH models."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NoReturn

from sparsemc._base.errors import InputError
from sparsemc._laws.noise.base import Noise, stands_for_gaussian
from sparsemc._laws.noise.convert import as_noise
from sparsemc._models.discrete import ARCH
from sparsemc._order.models.findings import Finding, at_every_step
from sparsemc._order.models.noises import noise_order, symmetries
from sparsemc._order.models.starts import start_order
from sparsemc._order.models.thetas import Thetas
from sparsemc._order.verdict import check_alike, check_same_times

_COMMON = ("order of starts", "order of noises", "linear growth", "order of theta theta'")
_SYMMETRIES = ("radial noise", "symmetric conditional laws", "vanishing conditional means")
_SHAPES = ("diagonal thetas", "non-negative thetas")
_MIXED = "one symmetry a step"


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison:
    """Whether a result of the paper puts the paths of model a below those of b in convex order.

    The results are sufficient conditions. If none applies, the models may still be in order.

    Attributes
    ----------
    applies : str or None
        "Theorem 3.1", "Proposition 3.1" or "Proposition 3.2", if its hypotheses were met.
    sampled : bool
        Whether some hypothesis that it rests on was only sampled, so that this is no proof.
    hypotheses : dict
        All that were checked, by name. Each has `holds` (None if it could not be told), `detail`,
        which says why or where it fails, and `sampled`.
    used : tuple of str
        The names of those that the result rests on. Empty if none applies.
    failed : tuple of str
        The names of those that stand in the way. Empty if a result applies.
    """

    applies: str | None
    sampled: bool
    hypotheses: dict[str, Finding]
    used: tuple[str, ...]
    failed: tuple[str, ...]

    def __bool__(self) -> NoReturn:
        raise TypeError("a ModelComparison is not a bool; test its .applies and .sampled")

    def __repr__(self) -> str:
        verdict = f"{self.applies} applies" if self.applies else "no result applies"
        lines = [f"ModelComparison: {verdict}{', on sampled hypotheses' * self.sampled}"]
        for name in self.used or self.failed:
            holds, detail, sampled = self.hypotheses[name]
            status = {True: "sampled" if sampled else "holds", False: "fails", None: "unknown"}
            lines.append(f"  {status[holds]:<8}{name}: {detail}")
        return "\n".join(lines)


def compare_models(
    a: ARCH, b: ARCH, *, noise_a: Any = None, noise_b: Any = None
) -> ModelComparison:
    """Check the hypotheses under which the paths of a are below those of b in convex order.

    The starts, the noises and ``theta theta'`` must be in order, and both thetas must grow at most
    linearly. One of the two models must also have a convex theta, in the paper's sense for
    matrices, and at each step a noise that is

    - radial; or
    - symmetric in each coordinate given the others, with both thetas diagonal; or
    - centred in each coordinate given the others, with both thetas diagonal and non-negative.

    This is about the models themselves. For their chains, use `convex_order`.

    Parameters
    ----------
    a, b : ARCH
        With the same times and dimension. For a diffusion, pass its Euler scheme.
    noise_a, noise_b : a noise or a centred Measure, or one a step, optional
        Standard Gaussian by default.

    Examples
    --------
    >>> calm, wild = (sm.BlackScholes(100, vol).euler(1, 12) for vol in (0.2, 0.3))
    >>> found = sm.compare_models(calm, wild)
    >>> found.applies, found.sampled
    ('Proposition 3.1', False)
    >>> sm.compare_models(calm, wild, noise_a=sm.Rademacher()).failed
    ('order of noises',)
    """
    for name, model in (("a", a), ("b", b)):
        if not isinstance(model, ARCH):
            raise InputError(
                f"{name} must be an ARCH, not {type(model).__name__}; for a diffusion, pass "
                "diffusion.euler(horizon, steps), and for chains use convex_order"
            )
    check_alike(a._shape, b._shape, "a and b")
    check_same_times(a.times, b.times)
    noises = _noises(noise_a, "noise_a", a.steps), _noises(noise_b, "noise_b", b.steps)
    thetas = Thetas(a, b)
    ordered, symmetric = cache(_noise_order), cache(symmetries)
    kinds = [list(map(symmetric, noises[side], thetas.columns[side])) for side in (0, 1)]
    found = {
        _COMMON[0]: start_order(a.x0, b.x0),
        _COMMON[1]: at_every_step(map(ordered, *noises, *thetas.columns)),
        _COMMON[2]: thetas.growth(),
    }
    for side, name in enumerate("ab"):
        for kind, steps in zip(_SYMMETRIES, zip(*kinds[side], strict=True), strict=True):
            found[f"{kind} of {name}"] = at_every_step(steps)
    routes: list[list[str]] = []
    if found["linear growth"].holds:  # or else the paths on which the rest is sampled overflow
        try:
            routes = _routes(thetas, kinds, found)
        except InputError as error:
            found["linear growth"] = Finding(False, str(error))
    common = [name for name in _COMMON if name in found]
    met = [names for names in routes if all(found[name].holds for name in common + names)]
    if not met:
        blocked = [[name for name in names if not found[name].holds] for names in routes]
        failed = [name for name in common if not found[name].holds]
        failed += [name for names in blocked for name in names] if all(blocked) else []
        return ModelComparison(None, False, found, (), tuple(dict.fromkeys(failed)))
    used = (*common, *min(met, key=lambda names: any(found[name].sampled for name in names)))
    radial = any(name.startswith(_SYMMETRIES[0]) for name in used)
    result = "Proposition 3.1" if radial else "Proposition 3.2"
    approximates = all(
        y is None and x is not None and stands_for_gaussian(x) for x, y in zip(*noises, strict=True)
    )
    if thetas.same and approximates:
        result = "Theorem 3.1"
    return ModelComparison(result, any(found[name].sampled for name in used), found, used, ())


def _routes(
    thetas: Thetas, kinds: list[list[tuple[Finding, Finding, Finding]]], found: dict[str, Finding]
) -> list[list[str]]:
    """Add the findings on theta. Returns the lists of hypotheses of which any one is enough."""
    found[_COMMON[3]] = thetas.order()
    shapes = [thetas.shapes(k) for k in range(len(kinds[0]))]
    for name, findings in zip(_SHAPES, zip(*shapes, strict=True), strict=True):
        found[name] = at_every_step(findings)
    routes = []
    for side, name in ((1, "b"), (0, "a")):
        found[convex := f"convex theta of {name}"] = thetas.convexity(side)
        own = [[convex, f"{kind} of {name}", *_SHAPES[:n]] for n, kind in enumerate(_SYMMETRIES)]
        # Proposition 3.2 lets each step meet a condition of its own.
        steps = [_any_condition(*pair) for pair in zip(kinds[side], shapes, strict=True)]
        if all(step.holds for step in steps) and not any(
            all(found[hypothesis].holds for hypothesis in names[1:]) for names in own
        ):
            found[mixed := f"{_MIXED} of {name}"] = at_every_step(steps)
            own.append([convex, mixed])
        routes += own
    return routes


def _any_condition(kinds: tuple[Finding, ...], shapes: tuple[Finding, ...]) -> Finding:
    for n, kind in enumerate(kinds):
        if kind.holds and all(shape.holds for shape in shapes[:n]):
            needs = " and ".join([_SYMMETRIES[n], *_SHAPES[:n]])
            return Finding(True, needs, any(shape.sampled for shape in shapes[:n]))
    return Finding(False, "none is met")


def _noise_order(a: Noise | None, b: Noise | None, first: int, second: int) -> Finding:
    if first == second:
        return noise_order(a, b, first)
    if a is None and b is None:  # columns of zeros even them out
        return Finding(True, "both are Gaussian")
    return Finding(None, f"they have different dimensions, {first} and {second}")


def _noises(value: Any, name: str, steps: int) -> list[Noise | None]:
    if not isinstance(value, list | tuple):
        return [None if value is None else as_noise(value)] * steps
    if len(value) != steps:
        raise InputError(f"{name} must be one noise or {steps}, one a step, not {len(value)}")
    return [None if noise is None else as_noise(noise) for noise in value]
