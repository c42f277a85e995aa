"""The public calls. They check their arguments, choose the algorithm and check the answers."""
