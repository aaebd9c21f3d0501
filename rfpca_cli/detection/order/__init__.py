"""The check by order: the frames of a run are judged against their neighbours in time."""
