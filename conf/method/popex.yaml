name: popex
runs: 8000 # the paper ran 50000
prior_runs: 128
batch: 64
points: 10
guide_members: 40
weights: tempered # tempered, corrected or exact
effective_members: 20
max_tempering: null
members: 256
