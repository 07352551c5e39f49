"""The seven studies of Hicken, Yan and Kaur (arXiv:2409.00809, section 5), in both recipes."""
