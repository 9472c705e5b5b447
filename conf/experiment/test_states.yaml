# @package _global_
# Corn and soybeans in the three test states, from 73 years of yields and from twenty:
#   diffins fetch us_corn states=corn_belt out=FOLDER
#   diffins fetch us_soybeans states=corn_belt out=FOLDER
#   diffins benchmark FOLDER experiment=test_states
tasks: ["test/long/*", "test/20 years/*"]
