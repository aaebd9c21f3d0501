"""Sound. Samples become float32 with a full scale of 1, so that every format is on one scale."""
