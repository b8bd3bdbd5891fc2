"""From the tables of a model file to laws and noises."""

from typing import Any

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.messages import suggestion
from sparsemc._laws.convert import ScipyLaw, as_law
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.convert import as_noise
from sparsemc._laws.noise.finite import QuantizedGaussian, Rademacher
from sparsemc._laws.noise.gaussian import TruncatedGaussian


def build_law(table: schema.GivenLawTable) -> Measure | ScipyLaw:
    """A `Measure`, or a frozen scipy.stats law."""
    keys = table.model_fields_set
    if table.points is not None and keys <= {"points", "weights"}:
        return Measure(table.points, table.weights)
    if table.law is not None and keys <= {"law", "parameters"}:
        return _scipy_law(table.law, table.parameters)
    raise InputError("give points (and weights), or law (and parameters), and nothing else")


def _scipy_law(name: str, parameters: dict[str, Any]) -> ScipyLaw:
    from scipy import stats  # It is slow to import, and few files need it.

    univariate = stats.rv_continuous | stats.rv_discrete
    families = {key: value for key, value in vars(stats).items() if isinstance(value, univariate)}
    families["multivariate_normal"] = stats.multivariate_normal
    if name not in families:
        raise InputError(f"unknown law {name!r}; {suggestion(name, families):.90}")
    family = families[name]
    try:
        law: ScipyLaw = family(**parameters)
    except (TypeError, ValueError) as error:
        wanted = "mean, cov"
        if isinstance(family, univariate):
            wanted = f"{family.shapes or ''} loc scale".strip()
        raise InputError(f"the parameters of {name} are {wanted}: {error}") from None
    as_law(law)  # SciPy accepts values that make no law, such as a negative scale. This does not.
    return law


def build_noise(table: schema.NoiseTable) -> Noise:
    match table:
        case schema.TruncatedGaussianTable():
            return TruncatedGaussian(table.radius, region=table.region)
        case schema.QuantizedGaussianTable():
            return QuantizedGaussian(table.size, product=table.product)
        case schema.PointsTable():
            return as_noise(Measure(table.points, table.weights))
        case schema.RademacherTable():
            return Rademacher()
