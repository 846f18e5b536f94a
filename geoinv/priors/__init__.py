"""Priors: models of the geology before any measurement.

A prior draws fields `(member, z, y, x)`, one for each random key in a `(member,)` tensor. The
package also builds the training images that some priors copy their patterns from.
"""
