"""Convex order, with certificates.

A law a is below b in convex order if ``E f(a) <= E f(b)`` for every convex f. By Strassen's
theorem, that is so exactly when they have a martingale coupling: a joint law under which the mean
of b, given a, is a. So "yes" is certified by a coupling, and "no" by a witness, which is a convex
function that is worth more under a.

`verdict` is the entry point. `measures` compares two measures, `paths` two chains and `models` two
ARCH models. `violation` says how far an order fails, and `repair` moves measures into order.
"""
