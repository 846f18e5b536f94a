"""Models of the geology before any measurement."""
