"""Reading option chains as vendors publish them."""
