# @package _global_
# The corn belt's 670 counties under the default index:
#   diffins fetch us_corn states=corn_belt out=FOLDER
#   diffins benchmark FOLDER experiment=corn_belt
tasks: [test/pooled/corn belt]
