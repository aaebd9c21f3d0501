"""Building a detector: measure the sample held out, choose its normal items, and calibrate."""
