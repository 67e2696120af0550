"""Users' own recordings: reading, cleaning and replaying them."""
