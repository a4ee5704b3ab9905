"""Market prices: where they come from, how their files are read, and the book that members merge."""
