"""From the readings of dated weather to each zone's seasons, for training and for paying."""
