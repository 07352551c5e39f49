"""The gallery of designs. Each module is a short script that ends with a picture."""
