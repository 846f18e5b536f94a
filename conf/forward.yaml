defaults:
  - _self_
  - common
  - table
  - experiment: pumping_test
  - prior: ds
  - forward: flow

fields: null # null: simulate `members` fields from the prior
members: 16
hard_data: null
observations: null # null: the experiment's monitoring network
