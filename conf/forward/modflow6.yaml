name: modflow6 # runs the simulation in experiment.modflow6
program: null # null: mf6, on the PATH or beside Python
executor: {workers: null, address: null, timeout: null, retries: 1}
