"""Small tools that know nothing of treatments or of estimators."""
