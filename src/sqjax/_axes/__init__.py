"""What `sweep` and `tune` share: axes, their draws, and the checks on their members."""
