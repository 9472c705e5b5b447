"""From a user's files to checked rows: formats, dated weather, stations, grids, and the guesses of `inspect`."""
