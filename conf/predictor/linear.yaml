# One linear index, shared by all zones.
name: linear
