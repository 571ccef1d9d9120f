"""Deep unfolding with Lightning."""
