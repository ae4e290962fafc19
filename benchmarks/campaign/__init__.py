"""The fault campaign: generated plants and trouble, judged by the rules of a safe run."""
