"""The positive diagonal norm M (paper section 4).

In go the cells' rules of least norm, whose sum m_min may be negative. Out come weights for each
cell that keep its moments, and whose sum satisfies the norm inequality (18), m ≥ τ.

- `feasibility` measures how large τ can be on the nodes, or shows that no positive norm exists.
- `barrier` finds an interior point of the inequality, and `linear_program` solves the paper's (20).
- `weights` turns either solution into the cells' weights and their sum (10).
- `plan` chooses τ, and widens stencils until the solve succeeds.

The paper accepts any feasible point, for a τ that the user picks. Our default is the minimum of a
barrier function, which is unique and smooth in the nodes, so that it can be differentiated. Our τ
follows the local volume, so that it suits a graded cloud.
"""
