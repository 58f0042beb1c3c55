"""The hierarchical equations of motion: exact memory for any kernel."""
