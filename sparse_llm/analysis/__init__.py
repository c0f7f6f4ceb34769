"""Where a model is active: by layer, by token and by position."""
