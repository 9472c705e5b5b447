# @package _global_
# Two test states, with each year designed only on the years before it:
#   diffins fetch us_corn states=corn_belt out=FOLDER
#   diffins fetch us_soybeans states=corn_belt out=FOLDER
#   diffins benchmark FOLDER experiment=forward_tests
tasks: ["test/forward/*"]
