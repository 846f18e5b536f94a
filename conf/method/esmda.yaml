name: esmda
members: 128
assimilations: 16
localisation: adaptive # adaptive, distance (with radius) or none
radius: null
rank: null
inflation_ratio: 1.0
guard: true
