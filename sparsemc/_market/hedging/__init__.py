"""Model-free bounds from option quotes, with hedges that hold between the strikes too.

The upper bound of a payoff is the cost of its cheapest semi-static superhedge: quoted options that
are held to expiry, cash, and forwards that are traded at each expiry. This is the dual of
martingale optimal transport (Beiglböck, Henry-Labordère and Penkner, "Model-independent bounds for
option prices: a mass transport approach", 2013), with bids and asks in place of known marginals.

The whole folder keeps three conventions.

- A price S at an expiry is written as its *moneyness* ``x = S / forward``, which is a martingale
  that starts at 1. With two expiries, x is the earlier moneyness and y the later one.
- Money is today's money.
- Every hedge is from above. The lower bound is minus the upper bound of minus the payoff, so
  `sign` is 1 for the upper bound and -1 for the lower one.

A bound is found in two stages. A linear program on a grid (`program`) chooses the options. Then
the cash and forwards are found that make those options cover the payoff at all prices: by `sweep`
for two expiries, and by `cells` for more. Start reading at `problem`.
"""
