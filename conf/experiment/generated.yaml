# @package _global_
# Generated losses on which least squares aims at the wrong thing. They need no data:
#   diffins benchmark . experiment=generated
tasks: ["*/generated/*"]
