"""A prior made of the trained generator of a generative adversarial network (GAN).

`networks` has the neural networks, `codec` turns their images into geology, and `model` joins the
two. `conditioning` makes fields honour hard data, and `prior` is the public class.
"""
