"""Every constant that can change a result, with the reason for its value."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The choices of the method. They are not options: the one instance is `TUNING`.

    A tuple has one entry for each of the dimensions 1, 2 and 3, unless its field says otherwise.
    """

    # The cloud and the tree
    spacing_neighbours: tuple[int, ...] = (4, 8, 14)
    """The neighbours that give a node's spacing. They are about its first shell in a lattice."""
    spacing_quantile: float = 0.25
    """A node takes this quantile of its neighbours' spacings. Beside a wall their balls are half
    empty, so the median would be too large."""
    spacing_slope: float = 0.4
    """Away from all nodes the spacing grows at this rate, so that a void has few cells."""
    regularity_rounds: int = 8
    """The rounds of averaging after which a random cloud's regularity scatters by about 0.1."""
    one_way_weight: float = 0.2
    """The weight of a neighbour that is not mutual. At zero, a node with none would stand alone."""
    max_layered_regularity: float = 1.15
    """A cloud that is more regular than this everywhere has no layer, and none is sought."""
    even_regularity: float = 2.5
    """Nodes that are this regular are not tried in any stretch, since none would gain much."""
    sure_layer_gain: float = 0.6
    """A stretch must raise the regularity by this much somewhere. Chance gives half of it."""
    min_layer_gain: float = 0.1
    """From there the layer reaches as far as the stretch gains this much."""
    min_frame_regularity: float = 0.8
    """The box is scaled to a cube only if the nodes are then about as regular as random ones."""
    min_layer_aspect: float = 4.0
    """A cloud that is nowhere stretched this much is left to the stencils' own metric."""
    doubling_cost: float = 0.04
    """The regularity that each doubling of the stretch must gain. It breaks ties for the least."""
    layer_smoothing_rounds: int = 3
    """The rounds of averaging that smooth the steps between the powers of two."""
    max_oblique_leaves: tuple[int, ...] = (0, 400_000, 20_000)
    """The leaves that oblique and curved layers may need, beyond ten for each node. Cutting so many
    takes about half a minute."""
    layer_leaf_width: float = 0.8
    """The distance between planes in a layer along an axis, in spacings. No leaf then splits."""
    metric_smoothing_rounds: int = 4
    """The rounds of averaging over neighbours, after which a metric is that of some fifty nodes."""
    metric_noise: float = 0.35
    """The logarithm of the ratio of eigenvalues that jitter, or a wall, gives to an even cloud."""
    metric_exponent: float = 0.8
    """The metric's aspect ratio is this power of what exceeds that noise. At 1, the error on the
    paper's annulus is up to 1.3 times as large."""
    max_metric_aspect: float = 4.0
    """A more slender stencil would not follow a curved layer, and would be slow to search for."""
    leaf_width: tuple[float, ...] = (1.0, 1.16, 1.0)
    """The usual leaf's width, in median spacings. Wider leaves are fewer, and their larger jumps
    damp more, which in 2D divides the error by up to 1.16. In 3D it grows 1.6 times at p = 1."""
    max_leaf_width: float = 1.42
    """A leaf splits at this many local spacings, just over √2, so that widths centre on 1."""
    min_roots: int = 8
    """Roots along the longest axis, enough to give leaves their usual width within 6%."""
    root_plane_shift: tuple[float, ...] = (0.2139, -0.1611, 0.1137)
    """For each axis, a smooth shift of the planes between roots, by up to a third of this share of
    a root. It keeps round numbers off the faces, so that round-off decides nothing."""

    # The stencils and their fits
    stencil_sizes: tuple[tuple[int, ...], ...] = (
        (3, 5, 7, 10),
        (9, 18, 37, 62),
        (16, 40, 100, 210),
    )
    """By dimension and degree, the nodes in a cell's rule before it grows. They well exceed its
    moment conditions, which keeps its weights small."""
    fit_sizes: tuple[tuple[int, ...], ...] = ((3, 4, 6, 8), (6, 10, 19, 27), (8, 18, 40, 70))
    """The same for a cell's fit, about twice its coefficients. They set the entries in a row."""
    wide_fit_sizes: tuple[tuple[int, ...], ...] = ((3, 5, 7, 10), (8, 13, 25, 44), (10, 23, 52, 91))
    """The same beside the boundary and in a stretched cloud, where the nodes lie to one side or in
    rows. With the usual fit there, the spectral radius is two or three times as large."""
    stencil_growth: float = 1.2
    """The factor by which a stencil grows in one step."""
    max_stencil_growth: float = 3.0
    """Growth for the sake of the three limits below stops at this multiple of the first size."""
    max_rule_amplification: tuple[float, ...] = (6.0, 6.0, 6.0, 30.0)
    """By degree, the limit on Σ|w| over the cell's volume, which an even cloud reaches only in
    corners. Without it the spectral radius doubles at p = 3."""
    max_fit_amplification: float = 5.0
    """The limit on Σ|P| at the anchor. Without it the radius triples on the airfoil at p = 4."""
    max_slope_amplification: float = 3.5
    """The limit on Σ|P| for the change across the cell, over p. Without it the radius is five times
    as large at p = 1 where nodes are nearly in line."""
    min_rule_volume: float = 0.25
    """A cut cell counts as at least this share of a whole one there: a sliver weighs little."""
    singular_amplification: float = 1e2
    """A stencil that exceeds a limit this many times is singular, and grows on at any size."""
    singular_condition: float = 1e4
    """The same for the condition number in Algorithm 1, where the paper would stop."""
    min_node_taper: float = 0.05
    """Each node needs this taper in some stencil, or its weight would be next to nothing."""
    max_straight_path: float = 1.1
    """A path through cells that is this many times the direct distance, and a cell's width more, is
    no detour round a wall. It allows for the uneven anchors of cut cells."""
    volume_taper_power: int = 4
    """A cell shares its volume among its nodes by this power of the taper, which keeps it near."""
    moment_regularisation: float = 0.09
    """At p = 1 a cell's weights also aim at its second moments, except those that the nodes resolve
    by less than this share. Without that, the error on the airfoil is 1.25 times as large."""

    # The norm
    default_min_weight: float = 0.1
    """The bound τ on each weight, in nodal volumes. The paper also takes a tenth."""
    margin_share: float = 0.25
    """τ is at most this share of what the nodes allow, so that they can move. A failed solve lowers
    τ by the same factor."""
    lp_margin: float = 1e-4
    """The linear program aims this far above τ, in nodal volumes, to clear its own tolerance."""
    max_multiplier: float = 400.0
    """Larger multipliers mean large changes of weight, and so a short time step. Widening their
    stencils divides the radius on the stretched annulus by more than five at p = 4."""
    multiplier_share: float = 0.1
    """The stencils that widen hold a node with this share of the largest multiplier."""
    multiplier_growth_steps: int = 3
    """They widen once, by this many steps, each of which about halves the multipliers."""

    # Shapes, files and the command line. Counts of airfoils are among the 2,172 of the UIUC
    # database that read_shape accepts.
    outside_tolerance: float = 1e-6
    """How far rounded coordinates may be off, over the box's width: a node may lie this far outside
    the domain, and the parts of a mesh share nodes that are this close."""
    interior_search_radius: float = 1e-4
    """A point where two surfaces coincide is in the domain if the interior is this near, over the
    box's width. A cusp has opened by then."""
    max_straight_turn: float = 5.0
    """A turn of up to this many degrees counts as straight: one chord stands for that much of a
    spline, and no corner is found there. At zero, 257 airfoils gain corners."""
    min_corner_turn: float = 60.0
    """A tabulated outline that turns by this many degrees at one point has a corner there, except
    at a round nose. At 25, 46 airfoils gain corners."""
    min_trailing_edge_turn: float = 25.0
    """The same at the two ends of an airfoil's table. At 60, 43 airfoils lose a corner."""
    min_kink_ratio: float = 10.0
    """A smaller turn is a corner if it is this many times those at both neighbours. Without this
    rule, 15 airfoils lose corners."""
    min_wedge_exponent: float = 0.8
    """Thickness grows as √x behind a round nose and as x behind a wedge, and this exponent parts
    the two. At 0.75, three airfoils gain a corner at the nose."""
    wedge_station_ratio: float = 3.0
    """That exponent is measured from the first tabulated x to this multiple of it. At 2, or with
    the next tabulated x, three airfoils gain a corner at the nose."""
    airfoil_edge_tolerance: float = 0.02
    """An airfoil's table starts within this fraction of the chord from one of its edges."""
    airfoil_edge_region: float = 0.1
    """The fraction of the chord that belongs to the nose, or to the tail. At 0.02, six airfoils
    gain corners."""
    min_airfoil_points: int = 12
    """An outline of fewer points is read as a polygon."""
    max_airfoil_height: float = 0.7
    """An outline that is higher than this for its length, such as a circle, is no airfoil."""
    max_closing_edge_ratio: float = 3.0
    """A block of rows is an outline of its own only if the edge that closes it is at most this many
    times its longest other edge."""
    max_outline_blocks: int = 200
    """More blocks of rows than this are the lines of a grid, or a double-spaced table."""
    separator_sample_lines: int = 200
    """A table's separator is chosen on this many lines: enough to outvote a title, and few enough
    to try every separator on."""
    min_grid_line_fraction: float = 0.9
    """A table is a Plot3D grid only if this fraction of its edges continue the edge before them to
    within a right angle."""
    max_merge_fraction: float = 1e-2
    """The parts of a mesh share a node only within this fraction of the distance to the next node,
    which keeps wall layers apart."""
    stl_tolerance: float = 1e-5
    """Vertices and planes of an STL surface that are this close, over its width, coincide. Text
    files often hold only six digits."""
    body_box_margin: float = 0.02
    """A box that encloses a body reaches this fraction of its width beyond it, so as to touch none
    of its faces."""
    stl_smoothing_width: float = 1.5
    """The standard deviation, in grid intervals, of the Gaussian that smooths the facets away."""
    stl_volume_samples: int = 2_500_000
    """The volume of a smooth fit is measured on up to this many points, a second's work. On the
    fit's own grid, a thin plate that loses 64% of its volume seems to lose 38%."""
    nearest_triangle_candidates: int = 6
    """The nearest triangle to a point is sought among those of this many nearest samples. With
    one, the stated error of a fitted ball is 2.6 times too large."""
    saved_level_set_samples: tuple[int, int, int] = (1025, 257, 49)
    """In 1D, 2D and 3D, the samples along each axis that stand for a function in a saved file."""
    grading_grid_points: int = 50_000
    """The command line grades nodes by the distance from the shapes, tabulated on this many points
    of a grid."""
    airfoil_tip_spacing: float = 0.5
    """The command line's node spacing at an airfoil's nose and corners, over that on the rest.
    Without it, the gradient of a potential flow has 1.3 times the error."""

    # Placement. Lengths are in local node spacings.
    grid_jitter: float = 0.25
    """The largest move of a node of `jittered_grid` along each axis. It is the paper's."""
    min_sampling_leaves: int = 256
    """The fewest leaves from which nodes are drawn, so that a few nodes still see the whole domain
    and its spacing. Repair, too, samples the domain with this many points."""
    placement_neighbours_per_axis: int = 4
    """A moving node interacts with this many times d others: in 2D and 3D, about its first shell
    in a close packing."""
    repulsion_range: float = 1.2
    """Nodes repel each other up to this distance, a fifth more than in a close packing."""
    repulsion_step: float = 0.25
    """The share of the repulsion that a node follows in a step. Above 0.3 a packing in 3D
    oscillates."""
    relaxation_rounds: int = 6
    """How often a relaxation finds neighbours. More rounds would only line the nodes up in rows."""
    relaxation_steps: int = 4
    """The steps of repulsion in a round, which share the cost of its search for neighbours."""
    min_outer_depth: float = 0.15
    """The outermost nodes of a relaxed cloud lie at random depths from this to `max_outer_depth`.
    The spread keeps them off one curve."""
    max_outer_depth: float = 0.3
    """See `min_outer_depth`. A positive norm needs nodes near the boundary."""
    min_node_depth: float = 0.02
    """The nearest that a moving node comes to the boundary, unless it starts nearer."""
    min_node_separation: float = 0.4
    """The nearest that a moving node comes to another, unless it starts nearer."""
    constraint_tolerance: float = 0.01
    """A depth or a separation counts as reached within this relative error, since both are only
    approached step by step."""
    max_placement_step: float = 0.5
    """The furthest that a search moves a node or the boundary on one plan, since fixed cells are
    accurate only nearby."""
    repair_margin: float = 0.02
    """The weight above its bound, in nodal volumes, that repair first asks for at each node. More
    takes longer moves, and makes the norm easier to solve for."""
    repair_wide_margin: float = 0.1
    """The margin that repair asks for where `plan` fails with `repair_margin`."""
    repair_perturbation: float = 0.1
    """The random move that takes nodes off the few lines or curves on which they lie."""
    repair_damping_factor: float = 3.0
    """The Levenberg-Marquardt damping falls by this factor after a good step, and rises by it after
    a bad one."""
    repair_min_change: float = 1e-4
    """A step that changes the misfit by less than this share of it has met a local minimum, and
    the next remedy is tried."""
    repair_candidates: int = 2000
    """The places for new nodes in the boundary cells of each component, where rules run short."""
    adam_momentum: float = 0.8
    """Adam's β₁. It is below the usual 0.9, because the gradient changes with every plan."""
    adam_epsilon: float = 0.5
    """Adam's ε. Entries of the gradient below this share of its root mean square move in
    proportion, and not at the full rate."""
    node_learning_rate: float = 0.135
    """Adam's first rate for nodes, both on the gradient and on its local mean."""
    regrading_share: float = 0.15
    """The share of its steps in which the default search for nodes regrades the cloud."""
    regrading_power: float = -0.18
    """Regrading scales the spacing by this power of the indicator, which itself goes as a high
    power of the spacing."""
    regrading_floor: float = 0.05
    """The share of its mean that is added to the indicator, to bound the coarsening in a step."""
    max_stage_strain: float = 0.5
    """The greatest relative change in the gap between two carried nodes before they relax. At 1
    they could pass each other."""
    max_first_step: float = 4.0
    """The furthest that the first step of SLSQP moves the boundary, if the objective is flat."""
    max_parameter_step_ratio: float = 3.0
    """A shape parameter's step is at most this many times the median in its array, however little
    it moves the boundary."""
    reference_refinement: int = 2
    """The spacing of the given cloud over that of the reference cloud of `error_estimator`."""
    adaptive_reference_factor: float = 2.0
    """The nodes of the reference cloud of `adapt_nodes` over those of the cloud that it assesses.
    On the same nodes, one degree more would share the error of a singularity."""
    max_refinement: float = 0.3
    """The least factor on the spacing in a round of `adapt_nodes`, beyond that of the count. The
    errors of one cloud say little of a much finer one."""
    max_coarsening: float = 2.0
    """The greatest such factor."""
    max_spacing_slope: float = 0.25
    """The fastest that an adapted spacing grows with distance, so that a stencil sees one scale."""
    min_adaptive_gain: float = 1.2
    """Adaptation ends when two rounds in a row lower the error by less than this factor, which is
    about its scatter between clouds of one grading."""
    sensitivity_radius: float = 2.0
    """The radius over which a shape gradient is averaged, since it jumps from cell to cell."""
    sensitivity_alignment: int = 8
    """In that average a vertex counts by this power of the cosine between the normals, so that the
    sides of a corner or of a thin plate stay apart."""

    # Cutting the cells. Lengths are in widths of the cell concerned.
    boundary_accuracy: tuple[float, ...] = (2e-9, 2e-9, 1e-5)
    """The distance from the true boundary at which refinement aims, and the depth of an overlap of
    two surfaces that may be missed. In 3D, less would need too many faces."""
    boundary_tolerance: tuple[float, ...] = (1e-4, 1e-4, 1e-3)
    """The distance from the true boundary at which a build fails, and the side of the smallest
    piece of a domain. It must exceed the merge radius, by which a singular vertex may be off."""
    divergence_accuracy: float = 3e-11
    """The error in a cell's divergence theorem at which refinement aims. It bounds that of D."""
    cells_per_length_scale: float = 10.0
    """The cells across which a resolved function varies. Errors in the divergence theorem at degree
    p + k reach Du only through Taylor terms that are smaller by this number to the power k. Without
    this allowance, curved shapes in 3D take up to twice the faces."""
    accurate_refinement_rounds: int = 4
    """The rounds of refinement that aim at those accuracies. A shallow kink never reaches them."""
    refinement_margin: float = 0.5
    """Later rounds aim at this share of the errors at which a build fails, so a shape may move."""
    face_refinement_ratio: float = 3.0
    """An inaccurate face's width over the radius of the simplices that replace it."""
    size_gradation: float = 0.5
    """Near such a face, a simplex's radius over its distance from it. At 1, the long faces next to
    a refined one turn inaccurate in their turn, which takes a fifth more rounds."""
    max_normal_turn: tuple[float, ...] = (0.2, 0.2, 0.3)
    """The angle in radians by which a surface's normal may differ from that at the centre of a
    simplex or a face. It trades the number of curved faces against the accuracy of each."""
    patch_nodes: tuple[int, ...] = (1, 10, 7)
    """The nodes along each edge of the polynomial patch that stands for a curved face."""
    min_face_thickness: tuple[float, ...] = (0.0, 0.5, 0.3)
    """Thinner boundary faces are collapsed, since a small motion of the shape would fold them."""
    min_simplex_radius: float = 1e-6
    """Bisection stops here, and what is still unresolved is a singular point."""
    singular_merge_ratio: float = 8.0
    """The vertices within this many of the smallest simplices of a singular point become one."""
    min_kink_angle: float = 0.05
    """Branches of a level set that meet at a smaller angle, in radians, do not fix their tip."""
    min_slope_share: float = 0.5
    """Faces keep to the band where a level set has this share of its slope on the boundary, from
    which Newton's method converges."""
    saturation_threshold: float = 1e-3
    """A level set that varies by less than this share of itself over a region is saturated there,
    as tanh(k d) is, and its gradient gives no hint of a zero nearby."""
    saturated_subdivisions: int = 8
    """The parts into which each line between two saturated samples is divided, to seek a zero."""

    # The equations
    dissipation: float = 0.25
    """The paper's ε, which `Diffusion` gives its advective terms. It is also the ε at which the
    upwinding at a wall of `Euler` is the exact acoustic response."""
    pressure_penalty: float = 0.05
    """In incompressible flow, the jumps and the misfit of the pressure are weighted by this over
    the speed. With none, rough pressures are free, and more lets more mass pass between cells."""
    max_projection_distance: float = 0.5
    """`Euler` is of first order at a boundary point whose projected log ρ and log β are this far
    from the interpolated ones. In a resolved flow that distance is of order p + 1, and without a
    limit a rough field has no projected state."""

    # Time stepping
    courant: float = 2.0
    """dt times the spectral radius. It is the paper's, and well inside the stable 2.6."""
    radius_tolerance: float = 5e-3
    """The relative error in that radius, which the step allows for. One Krylov cycle reaches it on
    most clouds, where four digits can take sixty cycles on an even grid."""
    min_steps: int = 16
    """The radius says nothing of how fast the data change, so even a short run gets this many."""
    time_samples: int = 256
    """The times at which a Jacobian that depends on time is searched for its peak. They cost as
    much as some thirty steps. A narrower peak makes the run unstable, and it is then repeated."""
    step_multiples: tuple[int, ...] = (1, 4, 16, 64)
    """An unstable run is repeated with these multiples of the default number of steps. The failed
    runs then cost at most a third of the last."""
    max_growth: float = 7.0
    """The growth of the stages' difference, over unresolved steps, that counts as an instability.
    It takes three steps or more."""
    max_growth_per_step: float = 2.0
    """One step counts for at most this, so that data which are switched on are no instability."""
    unstable_radius: float = 5.0
    """One step with dt |λ| beyond this is unstable by itself. None beyond 2.96 is stable, and the
    margin is for a Jacobian that is not normal."""
    saturation: float = 2.0
    """A step is saturated where dt |k₃ - k₂| / |u| exceeds this. For one mode that ratio is
    |dt λ|³ / 4, and from here on a stable mode decays quickly."""
    max_saturated_steps: int = 8
    """So many saturated steps in a row mark a false steady state, unless the state decays."""
    saturated_decay: float = 0.5
    """Over those steps a stable mode falls below this share of its size."""


TUNING = Tuning()
