"""The jobs that make a model: fitting, refitting and accepting. Start with `fit.py`."""
