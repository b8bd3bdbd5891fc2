"""Errors, input checks and machine resources: what every stage needs."""
