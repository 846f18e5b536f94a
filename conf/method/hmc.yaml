# @package _global_
defaults:
  - override /prior: gan

method:
  name: hmc
  runs: 58000
  chains: 8
  warm_up: 0.15
  acceptance: 0.8
  max_steps: 48
  draws: 500
