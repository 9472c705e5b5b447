# A regression for each zone, paying the predicted loss above one of method.strikes.
name: strike
