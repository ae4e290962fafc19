"""What every layer needs: errors, reading users' files, settings and registries."""
