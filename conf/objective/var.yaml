# The net loss that is exceeded in an objective.tail share of periods. It ignores how bad those periods are.
name: var
