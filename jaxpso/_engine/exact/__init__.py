"""Models for HiGHS, which bound an optimum and never feed a search."""
