"""What every layer shares: scores, random numbers, pytrees, hashes and checks of settings."""
