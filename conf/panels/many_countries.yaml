# The 18 real panels of docs/results.md. From their folder: diffins compare panels=many_countries
us_corn_complete:
  table: us_corn_complete.parquet
  data: {zone: county, period: year, coordinates: [lat, lon], features: ["rain_*", "temp_*", "moisture_*"]}
us_corn:
  table: us_corn.parquet
  data: &corn
    zone: county
    period: year
    crop_yield: yield
    trend: line
    exposure: acres
    coordinates: [lat, lon]
    features: ["rain_*", "temp_*", "moisture_*"]
illinois_corn: {table: illinois_corn.csv, data: *corn}
illinois_prism:
  table: illinois_prism.parquet
  data: {zone: county, period: year, crop_yield: yield, trend: line, coordinates: [lat, lon], features: ["ppt*", "t*", "vpd*"]}
kenya_livestock:
  table: kenya_livestock.csv
  data: {zone: sublocation, period: [year, season], loss: mortality_rate, features: [rainfall, "ndvi_*"]}
thompson_corn:
  table: thompson_cornsoy.txt
  data: {zone: state, period: year, crop_yield: corn, trend: line, features: ["rain*", "temp*"]}
thompson_soy:
  table: thompson_cornsoy.txt
  data: {zone: state, period: year, crop_yield: soy, trend: line, features: ["rain*", "temp*"]}
corn_belt:
  table: dated/corn_belt.parquet
  weather: dated/us_daily.parquet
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
    stations: dated/us_stations.csv
spain_wheat:
  table: panels/spain_wheat.parquet
  data: &placed {crop_yield: yield, trend: line, coordinates: [lat, lon], features: "x_*"}
us_soybeans: {table: panels/us_soybeans.parquet, data: *placed}
us_winter_wheat: {table: panels/us_winter_wheat.parquet, data: *placed}
canada_canola: {table: panels/canada_canola.parquet, data: *placed}
spain_maize: {table: panels/spain_maize.parquet, data: *placed}
india_wheat:
  table: panels/india_wheat.parquet
  data: &unplaced {crop_yield: yield, trend: line, features: "x_*"}
india_cotton: {table: panels/india_cotton.parquet, data: *unplaced}
brazil_wheat: {table: panels/brazil_wheat.parquet, data: *placed}
france_maize: {table: abroad/france_maize.parquet, data: {features: "x_*"}}
argentina_wheat: {table: abroad/argentina_wheat.parquet, data: {features: "x_*", coordinates: [lat, lon]}}
