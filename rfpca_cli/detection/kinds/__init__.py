"""Several kinds of item in one model: products, part numbers or operating states."""
