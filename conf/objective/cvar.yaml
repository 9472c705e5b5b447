# The mean of the worst objective.tail share of net losses.
name: cvar
