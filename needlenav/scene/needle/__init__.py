"""Live needle navigation in a scene: the guides that find a needle, and its overlay."""
