from . import payoffs as payoffs
from ._base.errors import InputError as InputError
from ._base.errors import NotInConvexOrder as NotInConvexOrder
from ._base.errors import NumericalError as NumericalError
from ._base.errors import SparsemcError as SparsemcError
from ._chain.build import build_chain as build_chain
from ._chain.chain import Chain as Chain
from ._chain.transitions import transition_matrix as transition_matrix
from ._laws.measure import Measure as Measure
from ._models.arch import ARCH as ARCH
from ._models.diffusion import CEV as CEV
from ._models.diffusion import BlackScholes as BlackScholes
from ._models.diffusion import Diffusion as Diffusion
from ._noise.gaussian import TruncatedGaussian as TruncatedGaussian
from ._order.result import OrderResult as OrderResult
from ._order.verdict import convex_order as convex_order
from ._transport.bounds import mot_bound as mot_bound
from ._transport.bounds import mot_bounds as mot_bounds
from ._transport.result import Bound as Bound
from ._transport.result import Bounds as Bounds
from ._transport.result import Hedge as Hedge

__version__: str
