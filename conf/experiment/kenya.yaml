# @package _global_
# Livestock mortality in Marsabit, after Velarde's evaluation: villages grouped into two zones, the worst zone
# minimised at the strike method's cost, and one year left out at a time.
data:
  zone: sublocation
  period: [year, season]
  loss: mortality_rate
  exposure: herd
  features: [rainfall, "ndvi_*"]
  clusters: 2
objective:
  across: max
pricing:
  allocation: equal
evaluate:
  split: leave_one_out
  whole_years: true
compare:
  match_cost: true
