# @package _global_
# The corn belt's 670 counties on measured yields: of all other counties, of 34, and of 34 with the weather.
#   diffins fetch us_corn states=corn_belt out=FOLDER
#   diffins benchmark FOLDER experiment=corn_belt_sites
tasks: [showcase/measured belt/*]
compare: {methods: [joint]}
