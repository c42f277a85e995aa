"""Searches for a Pareto front. docs/fronts.md describes the method, and `search` is its loop."""
