"""The world: the plant, its cost, its safe set and its disturbances."""
