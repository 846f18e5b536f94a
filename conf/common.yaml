case: null # a case file or its folder; `geoinv init DIR` writes one
training_image: null # a grid file, or branching_channels (the default), disjoint_channels, ellipses
output: null # null: a new folder under outputs/
overwrite: false
seed: 0
device: auto
