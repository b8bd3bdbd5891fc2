"""From the tables of a model file to laws and noises."""

from typing import Any

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.formula import suggestion
from sparsemc._laws.convert import as_law
from sparsemc._laws.measure import Measure
from sparsemc._laws.noise.base import Noise
from sparsemc._laws.noise.convert import as_noise
from sparsemc._laws.noise.finite import QuantizedGaussian, Rademacher
from sparsemc._laws.noise.gaussian import TruncatedGaussian


def given_law(table: schema.GivenLaw) -> Any:
    """A Measure, or a frozen scipy.stats law."""
    if table.points is not None and table.model_fields_set <= {"points", "weights"}:
        return Measure(table.points, table.weights)
    if table.law is None or not table.model_fields_set <= {"law", "parameters"}:
        raise InputError("give points (and weights), or law (and parameters), and nothing else")
    from scipy import stats  # slow to import, and few files need it

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {name: value for name, value in vars(stats).items() if isinstance(value, kinds)}
    families["multivariate_normal"] = stats.multivariate_normal
    if table.law not in families:
        raise InputError(f"unknown law {table.law!r}; {suggestion(table.law, [*families]):.90}")
    family = families[table.law]
    try:
        frozen = family(**table.parameters)
    except (TypeError, ValueError) as error:
        names = f"{family.shapes or ''} loc scale".split() if isinstance(family, kinds) else []
        wanted = " ".join(names) or "mean, cov"
        raise InputError(f"the parameters of {table.law} are {wanted}: {error}") from None
    as_law(frozen)
    return frozen


def given_noise(table: schema.NoiseTable) -> Noise:
    if isinstance(table, schema.TruncatedTable):
        return TruncatedGaussian(table.radius, region=table.region)
    if isinstance(table, schema.QuantizedTable):
        return QuantizedGaussian(table.size, product=table.product)
    if isinstance(table, schema.PointsTable):
        return as_noise(Measure(table.points, table.weights))
    return Rademacher()
