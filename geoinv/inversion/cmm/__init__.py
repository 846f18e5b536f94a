"""The comparison model method, which estimates conductivity from a map of heads."""
