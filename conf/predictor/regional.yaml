# The default: a non-linear index whose weights vary smoothly between regions.
name: regional
ceiling: auto # the quantile at which the index levels off. auto and 1 are none
