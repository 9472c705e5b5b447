# @package _global_
# Twenty years of Argentine maize, with the pretrained index and without it. The data cannot be fetched. In their folder:
#   diffins train experiment=argentine_maize
table: abroad/argentina_maize.parquet
weather: abroad/argentina_daily.parquet
data:
  where:
    period: [2004, 2005, 2006, 2007, 2008, 2009, 2010, 2011, 2012, 2013, 2014, 2015, 2016, 2017, 2018, 2019, 2020, 2021, 2022, 2023]
  date: date
  season: [10-01, 03-31]
  features: [tmax, tmin, rain]
  coordinates: [lat, lon]
  weather_zone: station
  stations: abroad/argentina_stations.csv
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      predictor: pretrained,regional
