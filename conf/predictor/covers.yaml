# A few named covers, learned from dated weather.
name: covers
