"""The features that several views share."""
