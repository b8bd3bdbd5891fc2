"""The questions of a model file, one module each.

A module has `Question`, its table; `plan`, which checks one and returns the work; and `describe`,
which words an answer and its evidence.
"""

from typing import TypeAlias

from sparsemc._cli.asks import (
    arch_price,
    bounds,
    bracket,
    compare,
    diffusion_price,
    error_bounds,
    order,
    quantize,
    value,
)

ASKS = {
    "expectation": value,
    "price": value,
    "diffusion-price": diffusion_price,
    "arch-price": arch_price,
    "bracket": bracket,
    "order": order,
    "compare": compare,
    "bounds": bounds,
    "quantize": quantize,
    "error-bounds": error_bounds,
}

AnyQuestion: TypeAlias = (
    value.Question
    | diffusion_price.Question
    | arch_price.Question
    | bracket.Question
    | order.Question
    | compare.Question
    | bounds.Question
    | quantize.Question
    | error_bounds.Question
)
