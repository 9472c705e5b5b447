# A regression for each zone, paying the predicted loss above a strike.
name: strike
strikes: [0.1, 0.15, 0.2, 0.25, 0.3] # to choose from, as shares of the cap
selection: 0.25 # the share of periods, the latest, on which one is chosen
