"""Bringing items to the working size, colour and scale, with their mask and time axis."""
