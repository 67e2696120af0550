"""What the host and the board must agree on. Nothing here is public API."""
