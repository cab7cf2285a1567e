"""Results to MRML nodes and back."""
