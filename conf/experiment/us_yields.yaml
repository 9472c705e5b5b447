# @package _global_
# The US yields that `diffins fetch` writes, with a straight trend, insured on the yields of other counties.
defaults:
  - override /predictor: area
data:
  crop_yield: yield
  trend: line
  coordinates: [lat, lon]
