"""One module for each command's signature and help. `screen` has score and detect."""
