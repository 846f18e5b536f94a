defaults:
  - common
  - table
  - experiment: pumping_test
  - prior: ds
  - forward: flow
  - method: smc
  - _self_

training_image: branching_channels,disjoint_channels,ellipses
observations: null # null: the boreholes alone or, without them, synthetic heads
hard_data: null # boreholes, for cross-validation and for the priors to honour
folds: 5
members: 32 # for each fold
method: {runs: 6000, particles: 48, repeats: 6}
truth: null
correlation_time: 0
max_failed_share: 0.5
