# Every setting, with its default. Those of one class alone are in its file, such as predictor/mlp.yaml.
defaults:
  - _self_
  - predictor: regional # or covers, linear, mlp, sequence, pretrained, given
  - method: joint # or two_stage, lp, strike, baseline, percentile, mars, as_written
  - objective: cvar # or var, evar, utility, shortfall
  - pricing: capital # or loading
  - config_file # the values of any --config FILE
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

table: null # the outcomes, as a path or a list of paths. With none, the built-in example is used
weather: null # a second table that holds the features
panels: null # for compare: a file that lists several panels
tasks: null # for benchmark: patterns of its tasks' names
out: null # the result's folder, such as runs/s${seed}. By default a new one under checkpoints/
seed: 0 # fixes everything random
sheet: null # a term sheet to improve, or a run whose sheet to renew
tensorboard: null # a folder for logs

data:
  zone: [zone] # the id columns
  period: [period] # the period columns, such as [year, season]
  loss: loss # the loss column
  crop_yield: null # a yield column, in place of the loss
  per_area: null # an area column. crop_yield then names the production
  trend: auto # of yields: none, line, spline or bend. auto chooses on training periods
  features: [] # what the index may use: names, or patterns such as rain_*
  roles: [] # what a feature measures, as in {wet: rain}. By default the file or the name tells
  detrend: [] # features to move to today's climate
  extra_weather: true # use weather that has no outcome, for normals and prices
  exposure: null # the column of insured amounts. They are equal without one
  weight: null # the column of each period's relative probability
  unit: null # the column of households or farms that share their zone's contract
  coordinates: null # [lat, lon], in degrees
  clusters: null # group the ids into this many zones by their weather
  neighbours: null # add each feature's mean over this many neighbours
  measured: null # under predictor=area, a table of yields or losses by site and period
  where: [] # keep only the rows with these values, as in {Element: Yield}
  weather_zone: [] # the second table's id columns, where they differ
  weather_period: [] # its period columns, likewise
  weather_sheet: null # its sheet in a workbook
  # For a file that could be read in two ways:
  missing: [] # more markers of a gap, such as [-999] or ["yield:0"]
  trace: [] # markers of a trace of rain, which is read as 0
  flags: [] # more status flags that may follow a number
  encoding: null # a code page, such as cp1250
  decimal: null # point or comma
  day_first: null # whether 01/02/2001 is 1 February
  sheet: null # the sheet of a workbook
  # For dated weather:
  date: [] # the date column, or parts such as [year, month, day]
  season: null # its first and last day, as [04-01, 09-30]; or two columns; or several seasons by name
  calendar: null # the table that has those two columns
  stations: null # a table of station ids and coordinates
  nearest_stations: 8 # the most stations that a zone uses
  station_km: 200.0 # and from how far
  max_missing: 0.1 # the share of a season that one variable may lack
  tmax: null # the feature that is the day's highest temperature, if it has another name
  tmin: null # likewise for the lowest
  rain: null # likewise for rain
  units: [] # of those that are not in degrees Celsius or mm, as in {tmax: F, rain: in}
  polygons: null # the zones' shapes, over which a grid is averaged
  accumulated: null # the NetCDF variables that add up through each day. By default their values tell

synthetic: # the built-in example
  zones: 200 # how many zones it has
  periods: 40 # and periods
  daily: false # give it daily weather

predictor:
  _target_: null # a module of your own, as MODULE.CLASS
  ridge: auto # the penalty on shared weights. auto averages those that do best on inner folds
  anchor: auto # the pull of joint training toward least squares. auto lets inner folds choose
  scaling: anomaly # departures from each site's own mean, or minmax
  components: null # keep this many principal components
  l1: 0.0 # an L1 penalty on a linear index, or auto
  bags: 1 # average the predictors of this many seeds
  covers: 6 # the most covers that are learned from dated weather. 0 leaves only its monthly summaries
  from_run: null # a run whose index to start from

method:
  _target_: null # a method of your own, as MODULE.FUNCTION

objective:
  _target_: null # a measure of risk of your own, as MODULE.FUNCTION
  tail: 0.2 # the share of worst periods
  across: mean # how the zones' risks combine: mean, max or max_amount
  utility: crra # the farmer's utility: crra or exponential
  risk_aversion: 2.0 # relative under crra, and per unit of loss under exponential
  wealth: auto # before the loss. auto is 1.5 times the larger of 1 and the cap

pricing:
  max_premium: 0.05 # the cap on each zone's premium rate, or null
  budget: null # a cap on the sum of exposure times premium. max_premium applies too, unless it is null
  capital_tail: 0.01 # the share of worst seasons that capital must cover
  allocation: payout # share capital by expected payout, or equal
  uncertainty_loading: 0.0 # add this many standard errors of the mean payout
  measurement_cost: 0.0 # of each measured site in a period, in the unit of data.exposure
  expenses: 0.0 # commission and costs, as a share of the gross premium
  exposure: null # the sums insured that are priced: latest, or a table of zones or policies. null is the record's mean
  book: [] # the insurer's other business, as runs or as tables of period and amount
  scenarios: auto # simulated seasons for capital, or 0 for the observed periods
  cross_fit: auto # raise the quote where the index pays more in periods that it was not fitted on

contract:
  form: auto # ramp, on one predicted loss, or sheet, with a strike and exit for each cover. auto follows sheet=
  cap: 1.0 # the most that any zone's limit may be
  limit: learned # or fixed at the cap
  pooling: auto # the pull toward one contract for all. auto is 32 over the number of periods
  withdraw: auto # shrink cover that is not worth its price
  pieces: 1 # linear pieces between trigger and cap
  min_frequency: 0.0 # the least share of training periods that pay
  max_frequency: 1.0 # and the greatest
  min_payout: 0.0 # a smaller payout is not made
  perils: [] # what learned covers may be on, such as [drought, heat], a column or dry_spells. By default, anything

optimizer:
  _target_: null # an optax optimiser, such as optax.adamw
  steps: auto # of training the contracts
  least_squares_steps: auto # of the first fit of a predictor that has no closed form
  early_stopping: null # stop once this many steps have brought nothing on inner periods
  batch_zones: null # train the predictor on random batches of this many zones
  learning_rate: 0.1 # Adam's first rate, which decays to zero

evaluate:
  folds: 5 # or 0 for no held-out figures
  split: interleaved # or blocks, forward, leave_one_out
  test: [] # periods to hold out, in place of folds. A year names all its seasons
  whole_years: false # hold the seasons of one year out together
  resamples: 200 # bootstrap draws for the intervals

compare:
  methods: [strike, baseline, percentile, lp, two_stage, joint] # those that are set side by side
  reference: auto # the method that leads are measured over, or none for no insurance. auto is two_stage
  seeds: 1 # how many to average, or a list of them
  match_cost: false # give every method the strike method's cost as its budget
  lp_cells: 15000 # beyond this many observations, the LP runs on a sample of zones

compute:
  device: auto # or cpu, gpu, tpu
  devices: auto # how many to use
  block_zones: auto # how many zones are worked on at a time
  stream: false # keep the panel in host memory
  cache: auto # a folder for compiled programs, or null. auto is ~/.cache/diffins, unless JAX has one
  coordinator: null # for several machines: the first one's ADDRESS:PORT
  processes: null # how many there are
  process: null # and this one's number

hydra:
  run: {dir: ""} # another name for out
  sweep: {dir: ""} # likewise for a sweep
  output_subdir: null # a run has its own config.yaml
  job: {chdir: false}
