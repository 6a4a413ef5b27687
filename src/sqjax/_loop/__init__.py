"""The parts of a closed loop, each written for one run."""
