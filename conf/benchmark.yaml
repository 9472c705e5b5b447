# The tasks of `diffins benchmark`. Any change to a task needs a new version. No default is ever chosen on test/.
version: 2
settings: ["compare.methods=[percentile,two_stage,joint]"]

sources:
  - &corn
    fetch: us_corn states=corn_belt
    files: {table: corn_belt.parquet, weather: us_daily.parquet, stations: us_stations.csv}
    settings: [experiment=us_daily, data.zone=county, data.period=year]
  - &soybeans
    fetch: us_soybeans states=corn_belt
    files: {table: us_soybeans.parquet, weather: us_daily.parquet, stations: us_stations.csv}
    settings: [experiment=us_daily]
  - &corn_forward
    <<: *corn
    settings: [experiment=us_daily, data.zone=county, data.period=year, evaluate.split=forward, evaluate.folds=25]
  - &soybeans_forward
    <<: *soybeans
    settings: [experiment=us_daily, evaluate.split=forward, evaluate.folds=25]
  - &corn_yields
    <<: *corn
    files: {table: corn_belt.parquet}
    settings: [experiment=us_yields, data.zone=county, data.period=year]
  - &soybean_yields
    <<: *soybeans
    files: {table: us_soybeans.parquet}
    settings: [experiment=us_yields]
  - &belt
    states: ["17", "18", "19", "21", "26", "27", "29", "31", "38", "39", "46", "47", "55"]
    years: [1950, 2022]
    yields: 48160
  - &linear
    settings: ["data.features=x*", pricing=loading, predictor=linear]
  - &regional
    settings: ["data.features=x*", pricing=loading, predictor=regional]

tasks:
  development/generated/linear, 500 periods, linear:
    {<<: *linear, generator: linear, periods: 500, best_fall: 0.109}
  development/generated/upside, 500 periods, linear:
    {<<: *linear, generator: upside, periods: 500, best_fall: 0.186}
  development/generated/spread, 500 periods, linear:
    {<<: *linear, generator: spread, periods: 500, best_fall: 0.019}
  development/generated/square, 500 periods, linear:
    {<<: *linear, generator: square, periods: 500, best_fall: 0.316}
  development/generated/upside, 40 periods, linear:
    {<<: *linear, generator: upside, periods: 40, best_fall: 0.186, quick: true}
  development/generated/square, 40 periods, linear:
    {<<: *linear, generator: square, periods: 40, best_fall: 0.316, quick: true}
  development/generated/upside, 40 periods, regional:
    {<<: *regional, generator: upside, periods: 40, best_fall: 0.186, quick: true}
  development/generated/linear, 40 periods, regional:
    {<<: *regional, generator: linear, periods: 40, best_fall: 0.109, quick: true}
  development/generated/noise, 40 periods, regional:
    {<<: *regional, generator: noise, periods: 40, best_fall: 0.0, quick: true}

  development/long/Illinois corn:
    {<<: *corn, states: ["17"], years: [1950, 2022], yields: 6985}
  development/long/Iowa corn:
    {<<: *corn, states: ["19"], years: [1950, 2022], yields: 7181, quick: true}
  development/long/Minnesota corn:
    {<<: *corn, states: ["27"], years: [1950, 2022], yields: 4759}
  development/long/Illinois soybeans:
    {<<: *soybeans, states: ["17"], years: [1950, 2022], yields: 7307}
  development/long/Iowa soybeans:
    {<<: *soybeans, states: ["19"], years: [1950, 2022], yields: 7160, quick: true}
  development/long/Minnesota soybeans:
    {<<: *soybeans, states: ["27"], years: [1950, 2022], yields: 5398}
  development/20 years/Illinois corn:
    {<<: *corn, states: ["17"], years: [2003, 2022], yields: 1844}
  development/20 years/Iowa corn:
    {<<: *corn, states: ["19"], years: [2003, 2022], yields: 1934, quick: true}
  development/20 years/Minnesota corn:
    {<<: *corn, states: ["27"], years: [2003, 2022], yields: 1277}
  development/20 years/Illinois soybeans:
    {<<: *soybeans, states: ["17"], years: [2003, 2022], yields: 1901}
  development/20 years/Iowa soybeans:
    {<<: *soybeans, states: ["19"], years: [2003, 2022], yields: 1917, quick: true}
  development/20 years/Minnesota soybeans:
    {<<: *soybeans, states: ["27"], years: [2003, 2022], yields: 1422}
  development/satellite/Spanish wheat:
    {fetch: spain_wheat, files: {table: "*_wheat_ES.csv"}, settings: [experiment=cybench], quick: true}
  development/forward/Iowa corn:
    {<<: *corn_forward, states: ["19"], years: [1973, 2022], yields: 4904, quick: true}
  development/forward/Illinois soybeans:
    {<<: *soybeans_forward, states: ["17"], years: [1973, 2022], yields: 4961}
  development/measured/Iowa corn, all counties:
    {<<: *corn_yields, states: ["19"], years: [1950, 2022], yields: 7181}
  development/measured/Illinois soybeans, 5 sites:
    {<<: *soybean_yields, states: ["17"], years: [1950, 2022], yields: 7307, settings: [experiment=us_yields, predictor.sites=5]}
  showcase/measured belt/all counties:
    {<<: [*belt, *corn_yields]}
  showcase/measured belt/34 sites:
    <<: [*belt, *corn_yields]
    settings: [experiment=us_yields, data.zone=county, data.period=year, predictor.sites=34]
  showcase/measured belt/34 sites and weather:
    <<: [*belt, *corn]
    settings: [experiment=us_daily, data.zone=county, data.period=year, predictor=area, predictor.sites=34]

  test/generated/two causes, 40 periods, linear:
    {<<: *linear, generator: two causes, periods: 40, best_fall: 0.164}
  test/generated/two causes, 40 periods, regional:
    {<<: *regional, generator: two causes, periods: 40, best_fall: 0.164}
  test/generated/compound, 40 periods, linear:
    {<<: *linear, generator: compound, periods: 40, best_fall: 0.113}
  test/generated/compound, 40 periods, regional:
    {<<: *regional, generator: compound, periods: 40, best_fall: 0.113}
  test/generated/saturating, 40 periods, linear:
    {<<: *linear, generator: saturating, periods: 40, best_fall: 0.077}
  test/generated/saturating, 40 periods, regional:
    {<<: *regional, generator: saturating, periods: 40, best_fall: 0.077}
  test/long/Indiana corn:
    {<<: *corn, states: ["18"], years: [1950, 2022], yields: 6100}
  test/long/Missouri corn:
    {<<: *corn, states: ["29"], years: [1950, 2022], yields: 4393}
  test/long/Ohio corn:
    {<<: *corn, states: ["39"], years: [1950, 2022], yields: 4483}
  test/long/Indiana soybeans:
    {<<: *soybeans, states: ["18"], years: [1950, 2022], yields: 6540}
  test/long/Missouri soybeans:
    {<<: *soybeans, states: ["29"], years: [1950, 2022], yields: 6593}
  test/long/Ohio soybeans:
    {<<: *soybeans, states: ["39"], years: [1950, 2022], yields: 5702}
  test/20 years/Indiana corn:
    {<<: *corn, states: ["18"], years: [2003, 2022], yields: 1595}
  test/20 years/Missouri corn:
    {<<: *corn, states: ["29"], years: [2003, 2022], yields: 1055}
  test/20 years/Ohio corn:
    {<<: *corn, states: ["39"], years: [2003, 2022], yields: 1197}
  test/20 years/Indiana soybeans:
    {<<: *soybeans, states: ["18"], years: [2003, 2022], yields: 1693}
  test/20 years/Missouri soybeans:
    {<<: *soybeans, states: ["29"], years: [2003, 2022], yields: 1568}
  test/20 years/Ohio soybeans:
    {<<: *soybeans, states: ["39"], years: [2003, 2022], yields: 1517}
  test/forward/Missouri corn:
    {<<: *corn_forward, states: ["29"], years: [1973, 2022], yields: 2945}
  test/forward/Indiana soybeans:
    {<<: *soybeans_forward, states: ["18"], years: [1973, 2022], yields: 4424}
  test/measured/Ohio soybeans, all counties:
    {<<: *soybean_yields, states: ["39"], years: [1950, 2022], yields: 5702}
  test/measured/Missouri soybeans, 5 sites:
    {<<: *soybean_yields, states: ["29"], years: [1950, 2022], yields: 6593, settings: [experiment=us_yields, predictor.sites=5]}
  test/pooled/corn belt:
    {<<: [*belt, *corn]}
