"""The shapes in which agencies publish, each turned into one row for each place and period."""
