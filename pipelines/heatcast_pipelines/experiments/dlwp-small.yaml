extends: quick
description: DLWP for a laptop, on the simulated planet or on any global source.
data:
  planet: {days: 1095}
