"""The Gauss-Newton step of nonlinear DMC by a Riccati sweep, as a CasADi graph.

The sweep takes time linear in the horizon and needs no QP. It keeps inputs that are on a limit
there and ignores all other limits, then checks the optimality conditions of the full problem.
At most samples they hold, and the step is exactly the QP's.
"""

from typing import Any

import casadi as ca


def riccati_step(
    slopes: Any,
    errors: Any,
    plan: Any,
    moves: Any,
    weights: Any,
    move_weights: Any,
    limits: Any,
) -> tuple[Any, Any, Any]:
    """The change of plan, the change of the outputs, and whether a pinned input wants to leave.

    Columns are samples. `slopes` holds [dx+, dy] / d[x, u] for each, `errors` is y - goal, and
    `limits` has the columns lowest, highest.
    """
    (outputs, horizon), (inputs, planned) = errors.shape, plan.shape
    states = slopes.size1() - outputs
    size = states + inputs
    tail_stage, free_stage, forward_stage = _stages(states, inputs, outputs)
    blocks = ca.horzsplit(slopes, size)

    value = ca.MX.zeros(size, size + 1)
    for sample in range(horizon - 1, planned - 1, -1):
        value = tail_stage(value, blocks[sample], errors[:, sample], weights)
    policies = []
    for sample in range(planned - 1, -1, -1):
        value, policy = free_stage(
            value,
            blocks[sample],
            errors[:, sample],
            weights,
            plan[:, sample],
            moves[:, sample],
            move_weights,
            limits,
        )
        policies.append(policy)
    hold = ca.DM(2 * inputs, size + 1)
    hold[:inputs, states:size] = ca.DM.eye(inputs)
    policies = policies[::-1] + [ca.MX(ca.densify(hold))] * (horizon - planned)

    deviation = ca.MX.zeros(size + 1)
    changes, responses = [], []
    for block, policy in zip(blocks, policies, strict=True):
        deviation, change, response = forward_stage(deviation, block, policy)
        changes.append(change)
        responses.append(response)
    return ca.horzcat(*changes[:planned]), ca.horzcat(*responses), deviation[-1]


def _stages(states: int, inputs: int, outputs: int) -> tuple[Any, Any, Any]:
    """The state is z = [dx, last du], and the cost to go is z'Vz / 2 + v'z, kept as [V, v]."""
    size = states + inputs
    value = ca.SX.sym("value", size, size + 1)
    slopes = ca.SX.sym("slopes", states + outputs, size)
    error, weights = ca.SX.sym("error", outputs), ca.SX.sym("weights", outputs)

    # Both as functions of [dx, du].
    dynamics = ca.vertcat(slopes[:states, :], ca.SX.eye(size)[states:, :])
    sensor = ca.diag(weights) @ slopes[states:, :]
    hessian = ca.triu2symm(ca.triu(dynamics.T @ (value[:, :size] @ dynamics) + sensor.T @ sensor))
    gradient = dynamics.T @ value[:, size] + sensor.T @ (weights * error)
    shared = [value, slopes, error, weights]
    tail = ca.Function("tail", shared, [ca.densify(ca.horzcat(hessian, gradient))])

    planned, move, move_weights = (ca.SX.sym(name, inputs) for name in ("u", "move", "lambda"))
    limits = ca.SX.sym("limits", inputs, 2)
    penalty, pull = ca.diag(move_weights**2), move_weights**2 * move
    own = hessian[states:, states:] + penalty
    coupling = ca.horzcat(hessian[states:, :states], -penalty, gradient[states:] + pull)
    side = (planned >= limits[:, 1]) - (planned <= limits[:, 0])
    free = ca.diag(1 - ca.fabs(side))
    # The damping picks the smallest of equally good moves, and vanishes at the solution.
    damping = ca.diag(1e-10 * ca.diag(own) + 1e-200 + ca.fabs(side))
    factors = ca.ldl(ca.triu2symm(ca.triu(free @ own @ free + damping)), False)
    gain = -ca.ldl_solve(ca.densify(free @ coupling), *factors)
    without_move = ca.horzcat(
        ca.diagcat(hessian[:states, :states], penalty), ca.vertcat(gradient[:states], -pull)
    )
    to_go = without_move + coupling[:, :size].T @ gain
    to_go = ca.horzcat(ca.triu2symm(ca.triu(to_go[:, :size])), to_go[:, size])
    # Positive where the cost falls as a pinned input leaves its limit.
    urge = ca.diag(side) @ (coupling + own @ gain)
    arguments = [*shared, planned, move, move_weights, limits]
    stage = ca.Function("free", arguments, [ca.densify(to_go), ca.densify(ca.vertcat(gain, urge))])

    deviation, policy = ca.SX.sym("z", size + 1), ca.SX.sym("policy", 2 * inputs, size + 1)
    action = policy @ ca.vertcat(deviation[:size], 1)
    change = action[:inputs]
    response = slopes @ ca.vertcat(deviation[:states], change)
    leaves = ca.logic_or(deviation[size], ca.mmax(action[inputs:]) > 0)
    following = ca.vertcat(response[:states], change, leaves)
    forward = ca.Function(
        "forward", [deviation, slopes, policy], [following, change, response[states:]]
    )
    return tail, stage, forward
