# `schema` holds every key with its default; `diffins train --cfg` prints them.
defaults:
  - schema
  - predictor: regional
  - method: joint
  - objective: cvar
  - pricing: capital
  - _self_
  - experiment: null
