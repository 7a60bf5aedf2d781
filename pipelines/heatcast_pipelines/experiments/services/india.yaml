# India's criterion. It needs normals, so run: heatcast outlook --config service.yaml --climate era5
name: india
products:
  area: India
  temperatures: degC
  # districts: {geojson: india_states.geojson, id: ST_NM, table: limits.csv}
  events:
    # 40 degC is for the plains. It is 37 on the coast and 30 in the hills, so name a column of limits.csv in its place.
    heat_wave:
      days: 2
      any:
        - high_at_least: [40 degC, normal + 4.5 K]
        - high_at_least: 45 degC
    severe_heat_wave:
      days: 2
      any:
        - {high_at_least: 40 degC, high_above: normal + 6.4 K}
        - high_at_least: 47 degC
  level_names: [green, yellow, orange, red]
  warnings:
    - {level: 1, product: heat_wave, probability: 0.25}
    - {level: 2, product: heat_wave, probability: 0.5}
    - {level: 3, product: severe_heat_wave, probability: 0.5}
