"""Shapes and domains. A shape is the set where its level set is >= 0."""
