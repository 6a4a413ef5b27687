"""The paper's Table I and figures."""
