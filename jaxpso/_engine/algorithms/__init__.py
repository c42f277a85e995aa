"""How a run searches: the interface of an algorithm, and the built-in ones."""
