"""Option quotes: reading them, their forwards, and their arbitrage."""
