# @package _global_
# A folder of CY-Bench as it is published, such as wheat/ES. The run uses those of the features that the folder has.
data:
  zone: adm_id
  period: harvest_year
  crop_yield: yield
  missing: ["yield:0"] # as in the benchmark's own loader
  date: date
  season: [sos, eos]
  features: [tmax, tmin, prec, fpar, ndvi]
  rain: prec
  coordinates: [latitude, longitude]
