"""Running the loop: on threads, under the caller's `jit`, or from Python, with checkpoints."""
