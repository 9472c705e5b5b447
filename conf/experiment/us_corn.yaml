# @package _global_
# County corn yields against monthly weather, weighted by acres.
data:
  zone: county
  period: year
  crop_yield: yield
  exposure: acres
  features: ["rain_*", "temp_*", "moisture_*"]
  coordinates: [lat, lon]
