"""The one loop that every gradient method runs in. Nothing here is public."""
