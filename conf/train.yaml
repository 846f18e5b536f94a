defaults:
  - _self_
  - common
  - trainer: cpu

warm_start: null # the output folder of an earlier training
