"""Lower bounds from HiGHS, the solver in SciPy. No search may use them."""
