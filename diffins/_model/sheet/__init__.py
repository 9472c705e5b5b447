"""Term sheets: covers that each have a strike, an exit and a limit, under one cap."""
