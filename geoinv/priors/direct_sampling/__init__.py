"""Direct Sampling on Gaussian pyramids: a prior that copies patterns from a training image.

`prior` is the public class. It prepares the image (`zones`, `variables`, `soft_data`), plans the
pyramid's levels (`layout`), and has `recipe` build a `simulator`. That runs each `level` from
coarse to fine, by a `scan` of the image as `bank` stores it. `proportions` holds the facies to
their shares, while `latent` and `blocks` give inversion methods ways to change a field.
"""
