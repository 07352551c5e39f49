"""Shapes and domains (paper section 2.1). A shape is the set where its level set is >= 0.

In go the user's numbers: centres, radii, points and level sets. Out comes a `Domain`, which is a
pytree of them, and the table of its surfaces from which the cells are cut.

- `shape` and `domain` hold the set operations and the box.
- `primitives`, `outlines`, `airfoils` and `sampled` are the kinds of shape.
- `free_form` and `cst` give shapes few parameters, and `sections` finds an airfoil's chord line.
- `images` repeats the shapes along periodic axes.
- `surfaces` turns a domain into `tables` of padded arrays and a Boolean `formula`, for the device.
- `host` and `membership` evaluate those on the host.
- `spans` and `vectors` hold the arithmetic that both share, and `programs` a level set's function.

The paper's domain is one smooth level set. Ours is a formula of several, each of which keeps its
own surface, so that the corners between them are exact.
"""
