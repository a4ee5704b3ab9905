"""The central reference: the equilibrium and the least total cost, from every home's limits at once."""

from peakshift.study.central.solver import least_cost, solve

__all__ = ["least_cost", "solve"]
