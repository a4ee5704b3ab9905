"""Rounds with a coordinator that learns only sums, which `private` turns on. It is protocol 2.

`spoke` and `session` wrap the ordinary ones of either kind, and leave all the arithmetic to them.
"""
