"""Write a new case for `geoinv init`: a sample, or one from pumping tests or a PEST file."""
