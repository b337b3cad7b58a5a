"""Speed, accuracy and coverage studies. Run them with ``python -m benchmarks``."""
