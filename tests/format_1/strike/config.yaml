predictor:
  name: regional
  ridge: auto
  width: 16
  depth: 1
  ceiling: auto
  anchor: 1.0
  scaling: anomaly
  components: null
  l1: 0.0
  bags: 1
method:
  name: strike
  solver: clarabel
  max_cells: 200000
  strikes:
  - 0.1
  - 0.15
  - 0.2
  - 0.25
  - 0.3
  iterations: 500
  selection: 0.25
objective:
  name: cvar
  tail: 0.2
  across: mean
  utility: crra
  risk_aversion: 2.0
  wealth: auto
  threshold: 0.25
pricing:
  name: capital
  max_premium: 0.05
  budget: null
  cost_of_capital: 0.15
  capital_tail: 0.01
  loading: 1.2
  uncertainty_loading: 0.0
  brokerage: null
contract:
  cap: 1.0
  pooling: auto
  withdraw: auto
  pieces: 1
  min_frequency: 0.0
  max_frequency: 1.0
optimizer:
  steps: auto
  learning_rate: 0.1
compute:
  device: auto
  devices: auto
  block_zones: auto
  stream: false
  cache: auto
  coordinator: null
  processes: null
  process: null
seed: 0
data:
  missing: []
  encoding: null
  decimal: null
  day_first: null
  sheet: null
  zone:
  - zone
  period:
  - period
  loss: loss
  crop_yield: null
  features:
  - rain_*
  - heat_*
  exposure: hectares
  weight: null
  unit: null
  coordinates:
  - lat
  - lon
  clusters: null
  neighbours: null
  weather_zone: []
  weather_period: []
synthetic:
  zones: 200
  periods: 40
evaluate:
  folds: 2
  split: interleaved
  whole_years: false
  resamples: 200
compare:
  methods:
  - strike
  - lp
  - two_stage
  - joint
  match_cost: false
  lp_cells: 15000
