# A heat service. Save this as service.yaml, and run: heatcast outlook --config service.yaml
name: france
outlook:
  feed: ifs-ens           # or aifs-ens, or gefs. Forecast files on the command line take its place
products:
  area: France            # a country, a box such as {south: 42, north: 51, west: -5, east: 8}, or a file of shapes
  temperatures: degC      # in the tables, the bulletin and the alerts
  # districts: {geojson: departements.geojson, id: code, name: nom, table: limits.csv}
  # places: towns.csv     # with the columns name, latitude and longitude
  events:
    # The three-day means of the highs and of the lows both pass their limits. These are Paris's.
    # For each district's own, name columns of limits.csv in their place: high_above: tx, low_above: tn
    canicule: {high_above: 31 degC, low_above: 21 degC, days: 3, as_mean: true}
  level_names: [green, yellow, orange, red]
  warnings:
    - {level: 1, product: canicule, probability: 0.2}
    - {level: 2, product: canicule, probability: 0.5}
  alerts:
    severities: [Moderate, Severe, Extreme]
    # web: https://example.org/heat
    # instruction: Drink water, keep your home cool, and look in on those who live alone.
# data: {sources: era5}   # a climate, for percentiles, normals and records
# notify: {urls: ["mailtos://heat:${MAIL_PASSWORD}@example.org?to=duty@example.org"], level: 2}
