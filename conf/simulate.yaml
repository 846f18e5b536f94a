defaults:
  - _self_
  - common
  - experiment: pumping_test
  - prior: ds

members: 16
hard_data: null
