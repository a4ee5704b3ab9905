"""Backups of a member or of an organiser's folder: what goes in, the file, and laying it out again."""
