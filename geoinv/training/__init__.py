"""Training of a generative adversarial network on a training image, with Lightning."""
