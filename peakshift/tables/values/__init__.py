"""The text, number or time in a cell, and the words of a heading."""
