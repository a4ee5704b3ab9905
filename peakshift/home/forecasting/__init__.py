"""What a home's forecasts start from: its meter file and the weather."""
