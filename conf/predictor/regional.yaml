# The default: a non-linear index whose weights vary smoothly between regions.
name: regional
