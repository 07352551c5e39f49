"""The positive norm."""
