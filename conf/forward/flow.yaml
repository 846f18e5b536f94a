name: flow
tolerance: 2.0e-4
backend: auto
