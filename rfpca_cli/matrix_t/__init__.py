"""The matrix-t distribution and its fit. Nothing here sees a file, a thread or a terminal."""
