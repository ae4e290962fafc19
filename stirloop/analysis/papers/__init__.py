"""The papers' results, computed afresh and set beside what they print."""
