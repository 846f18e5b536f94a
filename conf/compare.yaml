output: null # null: a new folder under outputs/
overwrite: false
