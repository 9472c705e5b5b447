"""What a finished run pays: on new weather, on policies, and in a season that is still under way."""
