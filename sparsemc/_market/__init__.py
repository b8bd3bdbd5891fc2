"""Option quotes, their arbitrage, and the prices that they allow.

`reading` turns a file into `Quotes`, which has a `Slice` for each expiry. `arbitrage` widens the
spreads until some martingale fits them: `fit` solves the linear program, and `portfolio` checks its
dual. `hedging` bounds the price of a payoff from the widened quotes.
"""
