"""Plant and control as one system, and the result of simulating it."""
