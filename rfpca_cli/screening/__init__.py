"""From a fitted model to verdicts: views of each item, one calibration, and the detector that joins them."""
