"""Readers of array files, and of arrays in memory."""
