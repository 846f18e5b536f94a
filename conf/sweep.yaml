# What a Hydra launcher sees of a multirun: the number of a job that is already recorded.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

folder: ${oc.env:GEOINV_SWEEP}
job: 1
changes: {}

hydra:
  output_subdir: null
  sweep:
    dir: ${folder}/.hydra
    subdir: ""
