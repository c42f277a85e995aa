"""The pure loop: it steps a tile of runs, keeps their bests and histories, and stops them."""
