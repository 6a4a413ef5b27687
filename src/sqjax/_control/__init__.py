"""What runs on the rig. It never sees a plant, and knows nothing of the integrator."""
