"""Martingale optimal transport: bounds on a payoff from the marginals alone.

A call of `bounds.mot_bound` passes through these modules:

1. `problem` checks the arguments, with `dates` and `constraints`.
2. `assemble` and `state_graph` turn them into the linear program of `network`.
3. `solvers` search for its optimum.
4. `superhedge` and `flow` make certificates of what they find, and recheck them.
5. `hedge`, `model` and `result` present those to the user.
"""
