"""Time bins, and the curves that are fitted to them."""
