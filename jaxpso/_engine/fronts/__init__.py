"""The search for a Pareto front (docs/fronts.md). Start with `search`."""
