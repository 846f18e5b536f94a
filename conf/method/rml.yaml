name: rml
members: 64
steps: 20
stages: 30
moves: 6
