name: smc
runs: 16000
particles: 96
repeats: 12
moves: 5
conditional_ess: 0.85
draws: 2
