"""The experiments of Ma, Zhao and Wang's paper, with our figures beside the published ones."""
