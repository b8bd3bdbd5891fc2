"""From quotes to a martingale model.

`clock` turns expiries into times, and `targets` turns quotes into limits on time values.
`bootstrap` fits a `smile` of local volatility to each expiry in turn, with the forward equation of
`generator`. `exact` then makes the discrete model meet every quote, by a `projection` where the
smooth fit falls short, and `kernels` gives its matrices. `model` is what the user holds, with its
`report` and its `archive`, and `calibrate` runs the stages.

Throughout, x is the price over its forward, so that it is a martingale which starts at 1.
"""
