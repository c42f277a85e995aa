"""Readers of grids, one module for each family of formats."""
