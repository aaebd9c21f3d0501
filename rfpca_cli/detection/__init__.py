"""From a fitted model to scores: views of each item, one calibration, and the detector that joins them."""
