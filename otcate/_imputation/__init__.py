"""Missing values: drawing them several times, and joining the studies that result."""
