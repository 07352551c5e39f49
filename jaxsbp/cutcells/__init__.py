"""The background mesh and its quadrature (the paper, sections 3.2 and 3.2.1).

In go the nodes and the domain. Out come the cells, a quadrature rule on each of their faces, and
from that rule the integrals of polynomials that the cell operators (4) to (9) need.

`plan.plan_cut_cells` makes the discrete choices on the host, with these modules in turn:

    cloud        the nodes, their spacing and their metric
    heights      the directions across which a cloud may be layered
    layers       the stretch in which each layer looks even
    metric       the mild stretch that is left
    search       the nearest nodes in a metric
    stretching   a warning for a stretch that is not followed
    grid         the roots of the tree
    tree         the Cartesian tree, whose leaves become cells
    tolerances   the lengths to which the cells resolve the boundary
    sampling     what samples of a level set tell about a leaf or a simplex
    partition    which part cuts each leaf, if there are several devices
    border       the vertices that parts share, and the ghosts that they exchange there
    simplices    a triangulation of the cut leaves in which every surface is nearly flat
    cutting      the simplices, split along the surfaces
    facets       the faces of the simplices that lie in the domain
    projection   normals of the surfaces, and the projection of points onto them
    vertices     the surfaces on which each boundary vertex lies
    collapse     edge collapses, which remove slivers from the boundary
    leaves       one part's cut leaves, divided into cells by those simplices
    polyhedral/  the leaves, cut by a polyhedron without simplices
    cells        the connected parts of the leaves
    merging      those parts, merged to the shape of a layer
    kinks        the corners of a single level set
    share        the cells that each part owns
    faces        the faces as patches, sent to the owners of their cells
    mesh         the faces as padded arrays, with the constraints on their vertices
    seams        the cells that meet across the periodic sides of the box
    panels       the two cells on either side of each quadrature point
    refinement   where the result is not accurate enough, and is cut again
    locator      the cell that holds a point
    footprint    the planned boundary as discs, and their motion, which carries the nodes

`quadrature.face_quadrature` and `integrals.cell_integrals` compute the floats on the device, in
every build, and can be differentiated with respect to the domain:

    roots        projection onto the surfaces
    patches      Gauss rules on polynomial patches through the projected points
    validity     whether the planned boundary is still that of the domain
    quadrature   the rule on all faces
    integrals    the cells' moments, by the divergence theorem

We depart from the paper in three ways:

- It integrates over cut cells by Saye's algorithm, which takes one smooth level set and whose
  points jump as that moves. We cut simplices by one surface after another, so corners are exact,
  and let the vertices follow their surfaces, so the rule is a smooth function of the shape.
- It has a rule in each cell's volume. We take volume integrals from the rule on the faces, so the
  two are compatible, as (8) requires, whatever the error in the geometry.
- Its cells are the leaves. We make each connected part of a leaf a cell, so that nothing is
  coupled through a thin body.
"""
