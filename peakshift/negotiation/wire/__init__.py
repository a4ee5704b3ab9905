"""What members send each other."""
