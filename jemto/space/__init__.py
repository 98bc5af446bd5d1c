"""Variables, their map to the unit cube, and how they line up by name."""
