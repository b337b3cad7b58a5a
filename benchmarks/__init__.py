"""Speed, accuracy and coverage studies. Each module runs with ``python -m``."""
