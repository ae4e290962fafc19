"""The optimal control core: the best plan of inputs for a model, within limits."""
