"""The constants that can change a result of `jaxsbp.placement`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Lengths are in local node spacings."""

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
    """The furthest that a node or the boundary moves in a step of a search, since a gradient on
    fixed cells holds only nearby. It is also Adam's first rate for a shape."""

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

    boundary_stiffness: float = 30.0
    """The stiffness that ties carried nodes to the boundary, over that of a spring between them."""

    max_parameter_step_ratio: float = 3.0
    """A shape parameter's step is at most this many times the median in its array, however little
    it moves the boundary."""

    reference_refinement: int = 2
    """The spacing of the given cloud over that of the reference cloud of `error_estimator`."""

    sensitivity_radius: float = 2.0
    """The radius over which a shape gradient is averaged, since it jumps from cell to cell."""

    sensitivity_alignment: int = 8
    """In that average a vertex counts by this power of the cosine between the normals, so that the
    sides of a corner or of a thin plate stay apart."""


TUNING = Tuning()
