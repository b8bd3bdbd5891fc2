"""Payoffs: functions of one price, contracts on paths, and the protocol for your own.

Dates are model times. T is the last of them, and payment is at T. Left out, they are all the times
of the chain or scheme, the first included.
"""

from sparsemc._contracts.autocall import Autocall
from sparsemc._contracts.builtin import (
    American,
    Asian,
    Barrier,
    Bermudan,
    European,
    ForwardStart,
    Lookback,
    Path,
)
from sparsemc._contracts.payoff import Payoff
from sparsemc._contracts.vanilla import call, put

__all__ = [
    "American",
    "Asian",
    "Autocall",
    "Barrier",
    "Bermudan",
    "European",
    "ForwardStart",
    "Lookback",
    "Path",
    "Payoff",
    "call",
    "put",
]
