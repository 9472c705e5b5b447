predictor:
  _target_: null
  name: regional
  ridge: auto
  anchor: auto
  scaling: anomaly
  components: null
  l1: 0.0
  bags: 1
  covers: 6
  from_run: null
  sites: null
  width: 16
  depth: 1
  checkpoint: summer_crops
  ceiling: auto
objective:
  _target_: null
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
  capital_tail: 0.01
  allocation: payout
  uncertainty_loading: 0.0
  measurement_cost: 0.0
  expenses: 0.1
  exposure: latest
  book:
  - DataFrame
  scenarios: auto
  cross_fit: auto
  cost_of_capital: 0.15
  brokerage: null
  loading: 1.2
contract:
  form: auto
  cap: 1.0
  limit: learned
  pooling: auto
  withdraw: auto
  pieces: 1
  min_frequency: 0.0
  max_frequency: 1.0
  min_payout: 0.02
  perils: []
optimizer:
  _target_: null
  steps: auto
  least_squares_steps: auto
  early_stopping: null
  batch_zones: null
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
sheet: null
method:
  _target_: null
  name: joint
  solver: clarabel
  max_cells: 200000
  iterations: 500
  strikes:
  - 0.1
  - 0.15
  - 0.2
  - 0.25
  - 0.3
  selection: 0.25
data:
  missing: []
  trace: []
  flags: []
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
  per_area: null
  trend: auto
  features:
  - rain_*
  - heat_*
  roles: []
  detrend: []
  extra_weather: true
  exposure: hectares
  weight: null
  unit: null
  coordinates: null
  clusters: null
  neighbours: null
  measured: null
  where: []
  weather_zone: []
  weather_period: []
  weather_sheet: null
  date: []
  season: null
  calendar: null
  stations: null
  nearest_stations: 8
  station_km: 200.0
  max_missing: 0.1
  tmax: null
  tmin: null
  rain: null
  units: []
  polygons: null
  accumulated: null
synthetic:
  zones: 200
  periods: 40
  daily: false
evaluate:
  folds: 2
  split: interleaved
  test: []
  whole_years: false
  resamples: 20
compare:
  methods:
  - strike
  - baseline
  - percentile
  - lp
  - two_stage
  - joint
  reference: auto
  seeds: 1
  match_cost: false
  lp_cells: 15000
tensorboard: null
