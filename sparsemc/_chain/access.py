"""What the other folders may ask of a chain, beyond its public interface."""

from sparsemc._base.arrays import Floats
from sparsemc._chain.chain import Chain
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._chain.step import Origin
from sparsemc._models.forward import ForwardMap


def origin_of(chain: Chain) -> Origin | None:
    """How it was built; None for a user's own chain, or a loaded one."""
    return chain._origin


def lattice_of(chain: Chain, priced: bool) -> Lattice:
    """The chain as backward induction sees it: in prices if `priced`, and otherwise in X."""
    return chain._lattice(priced)


def forward_map_of(chain: Chain) -> ForwardMap:
    return chain._forward


def masses_of(chain: Chain) -> list[Floats]:
    """The probability of each state at each date, as the transition matrices give it."""
    return chain._masses
