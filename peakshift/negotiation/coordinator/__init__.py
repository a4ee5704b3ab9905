"""Rounds through a coordinator, and the same rounds for a home on its own."""
