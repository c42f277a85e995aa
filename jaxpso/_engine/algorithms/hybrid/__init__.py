"""The hybrid swarm for any objective: annealed particles, and a scout that follows the gradient.

docs/hybrid.md describes the method. `algorithm` is what the engine calls.
"""
