# Networks over the season's daily weather, trained on your own panel.
name: sequence
