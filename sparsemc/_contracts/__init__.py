"""Descriptions of payoffs. `sparsemc.payoffs` is their public face."""
