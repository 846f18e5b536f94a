# @package _global_
defaults:
  - override /prior: gan

method:
  name: dream
  chains: 32
  iterations: 1200 # the paper ran 5000
  burn_in: 0.7
  tempering: true
  families: 6
  archive: 500
  archive_every: 10
  snooker: 0.1
  unit_jumps: 0.2
  crossovers: 3
  tries: 1
  draws: 8
