"""The search for a minimum that `fit`, `infer` and `optimize` share."""
