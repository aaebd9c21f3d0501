"""What a run leaves behind: rows, stacks, maps, model files and reports. Each file is written atomically."""
