"""What every part shares: observations, scenes, results, errors, seeded draws, limits and stored files."""
