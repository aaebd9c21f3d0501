"""The pretrained network behind --pretrained: its weights, its forward pass, and the patch features that it gives."""
