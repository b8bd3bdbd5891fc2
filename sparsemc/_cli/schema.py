"""What a model file may hold. Keys are only ever added, so that old files keep their meaning."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WrapValidator


def _described(wanted: str) -> WrapValidator:
    """One plain message for a value that fits no member of a union."""

    def check(value: Any, handler: Any) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"should be {wanted}") from None

    return WrapValidator(check)


Count: TypeAlias = Annotated[int, Field(ge=1)]
Numbers: TypeAlias = Annotated[float | list[float], _described("a number or a list of numbers")]
Correlation: TypeAlias = Annotated[
    float | list[list[float]], _described("a number or a matrix (a list of rows)")
]
Points: TypeAlias = Annotated[
    list[float] | list[list[float]], _described("a list of numbers, or of vectors")
]
Text: TypeAlias = Annotated[str | float, _described("a formula in quotes, or a number")]
Coefficient: TypeAlias = Annotated[
    str | float | list[str | float] | list[list[str | float]],
    _described("a formula in quotes, a list of them, or a matrix of them"),
]
Parameter: TypeAlias = Annotated[
    float | list[float] | list[list[float]], _described("a number, a list or a matrix")
]
Sizes: TypeAlias = Annotated[
    Count | list[Count], _described("a positive integer or a list of them")
]
Grids: TypeAlias = Annotated[
    Literal["optimal", "fixed", "reachable"] | list[Points],
    _described('"optimal", "fixed", "reachable", or a list of grids'),
]
Texts: TypeAlias = Annotated[
    str | float | list[str | float], _described("a formula in quotes, or a list of them")
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class GivenLaw(Table):
    """Weighted points, or a scipy.stats law by name."""

    points: Points | None = None
    weights: list[float] | None = None
    law: str | None = None
    parameters: dict[str, Parameter] = {}


class TruncatedTable(Table):
    type: Literal["truncated-gaussian"]
    radius: float
    region: Literal["ball", "box"] = "ball"


class QuantizedTable(Table):
    type: Literal["quantized-gaussian"]
    size: Count
    product: bool = False


class RademacherTable(Table):
    type: Literal["rademacher"]


class PointsTable(Table):
    type: Literal["points"]
    points: Points
    weights: list[float] | None = None


def _with_type(value: Any) -> Any:
    return {"type": "truncated-gaussian"} | value if isinstance(value, dict) else value


NoiseTable: TypeAlias = TruncatedTable | QuantizedTable | RademacherTable | PointsTable
_Noise: TypeAlias = Annotated[NoiseTable, Field(discriminator="type"), BeforeValidator(_with_type)]


class ChainTable(Table):
    size: Sizes | None = None
    scheme: Literal["dual", "matched", "primal", "tree"] = "dual"
    noise: _Noise | None = None
    noises: list[_Noise] | None = None
    grids: Grids | None = None


class _Model(Table):
    start: GivenLaw | None = None
    chain: ChainTable | None = None


class ArchTable(_Model):
    type: Literal["arch"]
    steps: Count
    x0: Numbers | None = None
    theta: Coefficient
    corr: Correlation | None = None
    lipschitz: Numbers | None = None


class KernelTable(_Model):
    type: Literal["kernel"]
    steps: Count
    x0: Numbers | None = None
    next: Texts
    noise_dimension: Count | None = None
    lipschitz: Numbers | None = None


class _Continuous(_Model):
    spot: Numbers | None = None
    horizon: float | None = None
    steps: Count | None = None
    rate: Text = 0.0
    dividend: Texts = 0.0
    corr: Correlation | None = None


class DiffusionTable(_Continuous):
    type: Literal["diffusion"]
    sigma: Coefficient
    lipschitz: float | None = None


class BlackScholesTable(_Continuous):
    type: Literal["black-scholes"]
    vol: Numbers


class CevTable(_Continuous):
    type: Literal["cev"]
    vol: Numbers
    beta: Numbers


ModelTable: TypeAlias = ArchTable | KernelTable | DiffusionTable | BlackScholesTable | CevTable


class LawTable(GivenLaw):
    """The same, or a marginal of a model's chain."""

    date: float | None = None
    model: str | None = None
    asset: Count | None = None


class Question(Table):
    name: str | None = None
    model: str | None = None


Style: TypeAlias = Literal["european", "bermudan", "barrier", "asian", "lookback", "path"]


class Contract(Table):
    payoff: Text
    style: Style = "european"
    expiry: float | None = None
    lower: float | None = None
    upper: float | None = None
    knock: Literal["out", "in"] = "out"
    of: Literal["max", "min"] = "max"
    on: str | None = None
    fixings: list[float] = []


class PayoffQuestion(Contract, Question):
    dates: list[float] | None = None


class LawsQuestion(Question):
    dates: list[float] | None = None
    asset: Count | None = None
    laws: list[LawTable] | None = None
    size: Count | None = None
