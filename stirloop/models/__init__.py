"""Process models: parsing, derivatives, steady states, integration and kernels."""
