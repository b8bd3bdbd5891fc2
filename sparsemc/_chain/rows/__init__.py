"""A model's move from given states, and the exact rows that split it over a grid."""
