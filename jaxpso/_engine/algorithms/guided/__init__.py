"""The default method for spaces: a local search that a table of estimated changes guides.

docs/spaces.md describes it. `algorithm` is what the engine calls, and `pareto` uses `chain` itself.
"""
