"""Wishes and readings: their types, how a driver reads them from documents, and what they change."""
