"""Rounds with a coordinator that learns only sums, which `private` turns on.

It is secure aggregation by pairwise masks (Bonawitz et al., CCS 2017) among a few partners each (Bell et al.,
CCS 2020). `spoke` and `session` extend the ordinary ones, and leave all the arithmetic to them.
"""
