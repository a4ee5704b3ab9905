"""Logs of charging sessions, Peakshift's own or another system's, for assessments and statements."""
