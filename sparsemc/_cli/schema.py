"""What a model file may hold. Keys are only ever added, so that old files keep their meaning."""

from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WrapValidator

FORMAT = 1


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


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class NoiseTable(Table):
    type: Literal["truncated-gaussian"] = "truncated-gaussian"
    radius: float
    region: Literal["ball", "box"] = "ball"


class ChainTable(Table):
    size: Count | None = None
    scheme: Literal["dual"] = "dual"
    noise: NoiseTable | None = None
    grids: list[Points] | None = None


class _Model(Table):
    steps: Count
    chain: ChainTable | None = None


class ArchTable(_Model):
    type: Literal["arch"]
    x0: Numbers
    theta: Coefficient
    corr: Correlation | None = None


class _Continuous(_Model):
    spot: Numbers
    horizon: float
    rate: float = 0.0
    dividend: Numbers = 0.0
    corr: Correlation | None = None


class DiffusionTable(_Continuous):
    type: Literal["diffusion"]
    sigma: Coefficient


class BlackScholesTable(_Continuous):
    type: Literal["black-scholes"]
    vol: Numbers


class CevTable(_Continuous):
    type: Literal["cev"]
    vol: Numbers
    beta: Numbers


ModelTable: TypeAlias = ArchTable | DiffusionTable | BlackScholesTable | CevTable


class LawTable(Table):
    """A marginal of a model's chain, or weighted points."""

    date: float | None = None
    model: str | None = None
    asset: Count | None = None
    points: Points | None = None
    weights: list[float] | None = None


class _Question(Table):
    name: str | None = None
    model: str | None = None


class ValueQuestion(_Question):
    ask: Literal["expectation", "price"]
    payoff: Text


class LawsQuestion(_Question):
    dates: list[float] | None = None
    asset: Count | None = None
    laws: list[LawTable] | None = None


class OrderQuestion(LawsQuestion):
    ask: Literal["order"]


class BoundsQuestion(LawsQuestion):
    ask: Literal["bounds"]
    payoff: Text


Question: TypeAlias = ValueQuestion | OrderQuestion | BoundsQuestion


class ModelFile(Table):
    format: Count = FORMAT
    title: str | None = None
    model: Annotated[ModelTable, Field(discriminator="type")] | None = None
    models: dict[str, Annotated[ModelTable, Field(discriminator="type")]] = {}
    chain: ChainTable = ChainTable()
    question: list[Annotated[Question, Field(discriminator="ask")]] = []
