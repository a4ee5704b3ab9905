"""Charging sessions as they are billed: who charged, what the counter said, and the energy in each slot."""
