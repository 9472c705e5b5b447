# @package _global_
# The corn belt's 670 counties under a learned term sheet:
#   diffins fetch us_corn states=corn_belt out=FOLDER
#   diffins benchmark FOLDER experiment=corn_belt_sheet
tasks: [test/pooled/corn belt]
contract: {form: sheet}
compare: {methods: [joint]}
