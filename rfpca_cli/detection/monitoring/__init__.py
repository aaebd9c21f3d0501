"""Scoring a run's items, and the outputs and warnings that follow the scores as they stream past."""
