# @package _global_
# Fan, Tan and Zhang's design: one contract for all counties, on principal components of min-max scaled weather.
defaults:
  - override /predictor: linear
  - override /pricing: loading

data:
  zone: county
  period: year
  crop_yield: yield
  features: ["ppt_*", "tmin_*", "tmax_*", "tdmean_*", "vpdmin_*", "vpdmax_*"]
  coordinates: [lat, lon]
  clusters: 1
predictor:
  scaling: minmax
  components: 10
  l1: auto
  anchor: 0
objective:
  tail: 0.05
pricing:
  max_premium: null
contract:
  pooling: 0
  limit: fixed
optimizer:
  steps: 300
