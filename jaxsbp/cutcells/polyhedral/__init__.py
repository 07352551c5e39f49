"""The cells of a domain that has a polyhedron among its shapes.

The domain's whole boundary is made first, as one closed surface of triangles, and each part then
clips it to its own boxes. No volume is ever divided, so the cost is linear in the triangles.

    operands     each shape as a solid of triangles, and the set operations on those
    shell        the boundary that results, with the surfaces on which its vertices stay
    flips        edge flips, which remove its slivers
    clipping     its pieces in each box of the tree
    caps         the parts of the boxes' faces that close those pieces
    winding      which side of the boundary each corner of a box lies on
    chambers     the connected pieces of the domain in each box
    cells        those chambers, with the thin ones joined to their neighbours
    rays         what faces a point of the boundary, across the domain or across a body
    motion       on the device, the boundary for moved shapes, and whether the plan still holds

Each clipped vertex is a fixed combination of its triangle's corners. So when the shape moves, a
piece stays in its triangle and cannot fold, and the caps bend to keep every cell closed.
"""
