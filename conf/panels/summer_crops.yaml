# What the shipped checkpoint is trained on: diffins pretrain summer_crops DATA_FOLDER out=FOLDER
# docs/guides/public-data.md says how to fetch these files.
corn:
  table: "**/us_corn.parquet"
  weather: &weather dated/us_daily*.parquet
  credit: &credit Yields from USDA NASS, weather from NOAA NCEI GHCN-Daily, centroids from the US Census Bureau
  data:
    zone: county
    period: year
    crop_yield: yield
    trend: line
    coordinates: [lat, lon]
    date: date
    season: [04-01, 09-30]
    features: [tmax, tmin, rain]
    weather_zone: station
    stations: &stations dated/us_stations*.csv
    station_km: 100
soybeans:
  table: panels/us_soybeans.parquet
  weather: *weather
  credit: *credit
  data:
    crop_yield: yield
    trend: line
    coordinates: [lat, lon]
    date: date
    season: [04-01, 09-30]
    features: [tmax, tmin, rain]
    weather_zone: station
    stations: *stations
    station_km: 100
