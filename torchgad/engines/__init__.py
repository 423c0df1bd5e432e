"""The fast process at frozen x: torchsde, noise, schemes and fusing."""
