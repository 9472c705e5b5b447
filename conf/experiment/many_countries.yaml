# @package _global_
# The 18 panels of panels/many_countries.yaml. In their folder:
#   diffins compare experiment=many_countries
panels: many_countries
compare: {methods: [strike, percentile, two_stage, joint]}
