"""What a member keeps across restarts: checked records, their migrations, and when they are written."""
