defaults:
  - _self_
  - common
  - experiment: pumping_test
  - prior: ds

format: modflow6 # modflow6, gslib or vtk
run: null # the output folder of invert, rank or simulate
fields: null # or a file of fields; with neither, one is drawn from the prior
member: 0
time_steps: null # null: the experiment's
steady: false
hard_data: null
