# The United Kingdom's criterion. Run: heatcast outlook --config service.yaml --feed ifs-ens
name: uk
products:
  area: United Kingdom
  temperatures: degC
  # districts: {geojson: counties.geojson, id: code, name: name, table: limits.csv}
  events:
    # The limit differs by county, from 25 to 28 degC, so name a column of limits.csv in its place.
    uk_heatwave: {high_at_least: 28 degC, days: 3}
  warnings:
    - {level: 1, product: uk_heatwave, probability: 0.3}
    - {level: 2, product: uk_heatwave, probability: 0.6}
