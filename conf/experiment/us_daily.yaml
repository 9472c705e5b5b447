# @package _global_
# The US yields and station weather that `diffins fetch` writes, with a straight trend. Add data.stations=FILE.
data:
  crop_yield: yield
  trend: line
  coordinates: [lat, lon]
  date: date
  season: ["04-01", "09-30"]
  features: [tmax, tmin, rain]
  weather_zone: station
