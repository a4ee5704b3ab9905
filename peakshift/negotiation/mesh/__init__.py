"""Rounds among neighbours, with checks along a spanning tree."""
