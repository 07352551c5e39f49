"""Every discrete choice, made on the host. Coordinates are offsets from the box's lower corner."""
