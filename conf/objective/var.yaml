# The net loss that is exceeded in an objective.tail share of periods.
name: var
