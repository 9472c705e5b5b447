# The settings of diffins pool, with their defaults. Give an edited copy as --config FILE.
seed: 0 # fixes everything random

data:
  region: [] # the id columns. By default region, or else state
  crop: null # by default crop, where the table has it
  year: [year] # the period columns
  liability: liability # the column of insured amounts
  indemnity: indemnity # the column of claims
  missing: [] # more markers of a gap
  trace: [] # markers that are read as 0
  flags: [] # more status flags that may follow a number
  encoding: null # a code page, such as cp1250
  decimal: null # point or comma
  day_first: null # whether 01/02/2001 is 1 February
  sheet: null # the sheet of a workbook

pool:
  years: 30 # in each simulated path
  paths: 5000 # how many are simulated
  interest: 0.03 # each year
  layer_width: 0.1 # of a layer of reinsurance
  layer_share: 0.1 # its share of the expected loss
  premium_loading: 0.0 # on the full pool's premiums
  brokerage: 0.35 # what a region pays alone, and so the reinsurance pool's loading
  group_brokerage: 0.25 # for reinsuring all
  selective_brokerage: 0.3 # for reinsuring a part
  initial_surplus: 1.0 # of the full pool, in first-year expected claims
  initial_reserve: 0.0 # of the reinsurance pool, likewise
  catastrophe_chance: 0.03333333333333333 # each year
  catastrophe_loss: 0.25 # the least loss ratio in one
  catastrophe_priced: true # whether the pool's premiums allow for it
  ceded: 0.2 # the share of liability that model 3 cedes
  retained: 0.5 # the share that models C and CC keep
  retained_tolerance: 0.01 # and how far they may miss it
  search: gradient # or genetic
  regions: 20 # the most regions that are made of a run's zones
  seasons: observed # for a run, or simulated
