"""A parser of MATLAB's language: literals, scripts that state a plant, and scalar equations."""
