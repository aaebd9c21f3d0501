"""The pretrained network behind --pretrained: its weights and its forward pass."""
