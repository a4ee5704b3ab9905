"""Drivers, their cards, links and page, and the stored sessions of a home's chargers."""
