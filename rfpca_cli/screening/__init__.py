"""From a fitted model to calibrated verdicts: views of the residual, their tails, and the detector that joins them."""
