"""The parts of an inversion (prior, model, method, problem), and what each may ask of another."""
