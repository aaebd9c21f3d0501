"""Scoring a picture's patches, which are squares of 14 pixels, by the features that a pretrained network gives them."""
