"""What a contract is, and what it does at a date. `sparsemc.payoffs` is its public face."""
