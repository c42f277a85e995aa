"""The default method for spaces: a local search guided by estimates of each move's effect."""
