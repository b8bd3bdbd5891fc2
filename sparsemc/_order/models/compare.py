"""Which of the paper's comparison results applies to two ARCH models.

Every result needs the four common hypotheses. It also needs one of several alternatives, each of
which is about one of the two models: its theta is convex, and its noise has a symmetry. The weaker
the symmetry, the more is asked of the shape of both thetas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NoReturn, TypeAlias

from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise, stands_for_gaussian
from sparsemc._laws.noise.convert import as_noise
from sparsemc._models.access import model_shape
from sparsemc._models.discrete import ARCH
from sparsemc._order.models.findings import Finding, at_every_step
from sparsemc._order.models.noises import noise_order
from sparsemc._order.models.starts import start_order
from sparsemc._order.models.symmetries import Symmetries, symmetries
from sparsemc._order.models.thetas import ThetaPair, ThetaShapes
from sparsemc._order.verdict import check_alike, check_same_times

NoiseChoice: TypeAlias = Noise | Measure | Sequence[Noise | Measure | None] | None

# The names of the hypotheses, which are keys of `ModelComparison.hypotheses`.
_STARTS = "order of starts"
_NOISES = "order of noises"
_GROWTH = "linear growth"
_THETAS = "order of theta theta'"
_COMMON = (_STARTS, _NOISES, _GROWTH, _THETAS)
_RADIAL = "radial noise"
# These follow the fields of `Symmetries` and `ThetaShapes`. Symmetry n needs the first n shapes.
_SYMMETRIES = (_RADIAL, "symmetric conditional laws", "vanishing conditional means")
_SHAPES = ("diagonal thetas", "non-negative thetas")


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
        if self.sampled:
            verdict += ", on sampled hypotheses"
        lines = [f"ModelComparison: {verdict}"]
        for name in self.used or self.failed:
            finding = self.hypotheses[name]
            lines.append(f"  {_status(finding):<8}{name}: {finding.detail}")
        return "\n".join(lines)


def _status(finding: Finding) -> str:
    if finding.holds is None:
        return "unknown"
    if not finding.holds:
        return "fails"
    return "sampled" if finding.sampled else "holds"


def compare_models(
    a: ARCH, b: ARCH, *, noise_a: NoiseChoice = None, noise_b: NoiseChoice = None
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
    >>> comparison = sm.compare_models(calm, wild)
    >>> comparison.applies, comparison.sampled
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
    check_alike(model_shape(a), model_shape(b), "a and b")
    check_same_times(a.times, b.times)
    noises_a = _noise_by_step(noise_a, "noise_a", a.steps)
    noises_b = _noise_by_step(noise_b, "noise_b", b.steps)
    return _HypothesisCheck(a, b, noises_a, noises_b).conclusion()


class _HypothesisCheck:
    """The findings on all the hypotheses, by name, and the alternatives of which one is enough."""

    def __init__(
        self, a: ARCH, b: ARCH, noises_a: list[Noise | None], noises_b: list[Noise | None]
    ) -> None:
        self._models = {"a": a, "b": b}
        self._noises = {"a": noises_a, "b": noises_b}
        self._thetas = ThetaPair(a, b)
        self._findings = {_STARTS: start_order(a.x0, b.x0)}
        self._symmetries: dict[str, list[Symmetries]] = {}
        self._alternatives: list[list[str]] = []
        dimensions = {"a": self._thetas.noise_dimensions_a, "b": self._thetas.noise_dimensions_b}

        # Most steps repeat the same noises, so the tests are cached.
        by_step = map(cache(_noise_order), noises_a, noises_b, dimensions["a"], dimensions["b"])
        self._findings[_NOISES] = at_every_step(by_step)
        self._findings[_GROWTH] = self._thetas.growth()
        cached_symmetries = cache(symmetries)
        for side in "ab":
            steps = list(map(cached_symmetries, self._noises[side], dimensions[side]))
            self._symmetries[side] = steps
            self._add_by_step([f"{kind} of {side}" for kind in _SYMMETRIES], steps)

        # Without linear growth, the paths on which the rest is sampled would overflow.
        if self._findings[_GROWTH].holds:
            try:
                self._alternatives = self._check_thetas()
            except InputError as error:
                self._findings[_GROWTH] = Finding(False, str(error))

    def conclusion(self) -> ModelComparison:
        common = [name for name in _COMMON if name in self._findings]
        met = [names for names in self._alternatives if not self._unmet(common + names)]
        if not met:
            return ModelComparison(None, False, self._findings, (), self._obstacles(common))
        # An alternative that needs no sampling is preferred.
        used = (*common, *min(met, key=self._is_sampled))
        result = self._result_name(used)
        return ModelComparison(result, self._is_sampled(used), self._findings, used, ())

    def _add_by_step(self, names: Sequence[str], steps: Sequence[tuple[Finding, ...]]) -> None:
        """Record hypotheses that must hold at every step. Each step has a finding for each name."""
        for position, name in enumerate(names):
            self._findings[name] = at_every_step(step[position] for step in steps)

    def _check_thetas(self) -> list[list[str]]:
        """Record the findings on the thetas, and return the alternatives."""
        self._findings[_THETAS] = self._thetas.order()
        shapes = [self._thetas.shapes(k) for k in range(self._models["a"].steps)]
        self._add_by_step(_SHAPES, shapes)
        return self._alternatives_for("b", shapes) + self._alternatives_for("a", shapes)

    def _alternatives_for(self, side: str, shapes: list[ThetaShapes]) -> list[list[str]]:
        """The alternatives in which this model has the convex theta."""
        convexity = f"convex theta of {side}"
        self._findings[convexity] = self._thetas.convexity(self._models[side])
        conditions = [[f"{kind} of {side}", *_SHAPES[:n]] for n, kind in enumerate(_SYMMETRIES)]
        if all(self._unmet(names) for names in conditions):
            # No one condition serves every step, but Proposition 3.2 lets each step meet its own.
            mixed = at_every_step(map(_any_condition, self._symmetries[side], shapes))
            if mixed.holds:
                name = f"one symmetry a step of {side}"
                self._findings[name] = mixed
                conditions.append([name])
        return [[convexity, *names] for names in conditions]

    def _unmet(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self._findings[name].holds]

    def _is_sampled(self, names: Sequence[str]) -> bool:
        return any(self._findings[name].sampled for name in names)

    def _obstacles(self, common: list[str]) -> tuple[str, ...]:
        """The unmet common hypotheses, and those of the alternatives unless one of them is met."""
        obstacles = self._unmet(common)
        if all(self._unmet(names) for names in self._alternatives):
            for names in self._alternatives:
                obstacles += self._unmet(names)
        return tuple(dict.fromkeys(obstacles))

    def _result_name(self, used: Sequence[str]) -> str:
        b_is_gaussian = all(noise is None for noise in self._noises["b"])
        a_approximates_it = all(
            noise is not None and stands_for_gaussian(noise) for noise in self._noises["a"]
        )
        if self._thetas.are_same and b_is_gaussian and a_approximates_it:
            return "Theorem 3.1"
        if any(name.startswith(_RADIAL) for name in used):
            return "Proposition 3.1"
        return "Proposition 3.2"


def _any_condition(noise: Symmetries, shapes: ThetaShapes) -> Finding:
    """The strongest symmetry that one step meets, together with the shapes that it needs."""
    for n, symmetry in enumerate(noise):
        needed = shapes[:n]
        if symmetry.holds and all(shape.holds for shape in needed):
            detail = " and ".join([_SYMMETRIES[n], *_SHAPES[:n]])
            return Finding(True, detail, sampled=any(shape.sampled for shape in needed))
    return Finding(False, "none is met")


def _noise_order(a: Noise | None, b: Noise | None, q_a: int, q_b: int) -> Finding:
    """As `noise_order`, for noises whose dimensions may differ."""
    if q_a == q_b:
        return noise_order(a, b, q_a)
    if a is None and b is None:  # columns of zeros in one theta even the dimensions out
        return Finding(True, "both are Gaussian")
    return Finding(None, f"they have different dimensions, {q_a} and {q_b}")


def _noise_by_step(choice: NoiseChoice, name: str, steps: int) -> list[Noise | None]:
    """One noise for each step, where None is the standard Gaussian."""
    if not isinstance(choice, list | tuple):
        return [None if choice is None else as_noise(choice)] * steps
    if len(choice) != steps:
        raise InputError(f"{name} must be one noise or {steps}, one a step, not {len(choice)}")
    return [None if noise is None else as_noise(noise) for noise in choice]
