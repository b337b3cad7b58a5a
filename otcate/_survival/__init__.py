"""Censored times: their hazards, and each row's stand-in for its outcome."""
