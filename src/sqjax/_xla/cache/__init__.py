"""The per-user cache on disk: compiled programs and designed ellipsoids."""
