"""The additive-model engine behind the GAMs and the conditional laws."""
