"""Taking light and pose out of a picture, so that what is left can be compared place by place."""
