defaults:
  - study
  - common
  - table
  - experiment: pumping_test
  - prior: ds
  - forward: flow
  - _self_

emulation:
  runs: 150
  design: maximin # symmetric; or alm or alc, which add runs in batches
  initial: null
  batch: null
  emulator: gp # or treed
  kernel: gaussian # or matern
  target: cost # or predictions
