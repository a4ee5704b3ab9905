"""Tells people what needs them, through Apprise. Only a member with `[alerts]` imports it."""
