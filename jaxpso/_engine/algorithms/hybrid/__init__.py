"""The default method: annealing chains that alternate with a gradient search (docs/hybrid.md)."""
