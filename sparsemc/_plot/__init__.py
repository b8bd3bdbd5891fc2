"""Pictures, by matplotlib. `sparsemc.plot` is their public face."""
