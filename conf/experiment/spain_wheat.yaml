# @package _global_
# Spanish wheat on satellite indices:
#   diffins fetch spain_wheat out=spain
#   diffins train experiment=spain_wheat
defaults:
  - cybench
  - _self_

table: spain
