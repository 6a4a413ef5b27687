"""From a rig's logs to a plant and a prior with bounds."""
