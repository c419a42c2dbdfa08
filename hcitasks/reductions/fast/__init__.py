"""The fast engine, which gives the direct one's numbers without forming every frame again."""
