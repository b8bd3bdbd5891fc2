"""The bounded noises that drive a chain. `base` says what a new one must provide."""
