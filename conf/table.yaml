# What a file of observations may leave unsaid.
table:
  std: null
  locations: null
  start: null
  day_first: null
  quantity: null
  initial_head: null
  sheet: null
