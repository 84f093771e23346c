"""The types that every other part speaks in. Nothing here loads TensorFlow."""
