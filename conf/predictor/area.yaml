# An index of the yield shortfalls that are measured at other places, with any features or dated weather.
name: area
sites: null # measure only this many places, which each fold chooses
