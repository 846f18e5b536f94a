# A narrow spatial generator that trains on a CPU.
steps: 12000
spatial: true
latent: 3
long_latent: 3
stretch: 8
width: 24
crop: null
node_spacing: null
softness: 6.0
coarsening: null
categorical: null
batch: 16
critic_steps: 1
generator_rate: 5.0e-4
critic_rate: 1.0e-3
betas: [0.0, 0.99]
penalty: 10.0
penalty_share: 0.5
drift: 1.0e-3
decay: 0.5
averaging: 500
check_every: 500
precision: 32-true
processes: 1
