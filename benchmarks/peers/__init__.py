"""Programs that run inside the peers' own virtual environments, where stirloop is absent."""
