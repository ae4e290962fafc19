/* One step of sequential quadratic programming, with a line search on cost + penalty * excess. */

enum { IMPROVED, CONVERGED, STUCK }; /* as `Progress` in core.py */

#define LATER_MOVES 0.01 /* they are refined again before they are applied, so they count less */
#define MOST_NEW_EXCESS 0.05 /* in one step: beyond it may lie another valley, such as ignition */
#define MOST_BACKTRACKS 14

/* What the QP expects of its step. */
typedef struct {
    double slope, curvature; /* of the cost, along the step */
    double excess, size;
    double swing; /* of the outputs, squared */
} Forecast;

static Forecast forecast(const Problem *p) {
    Forecast expected = {0, 0, 0, 0, 0};
    double first = 0, all = 0;
    EACH(j, p->block_count) {
        const Stage *stage = &p->stages[j];
        expected.slope += dot(stage->gradient, stage->step);
        EACH(i, NU) {
            double move = stage->moves[i].value, share = stage->step[NX + i] / p->spans[i];
            expected.slope += move_pull(p, j, i) * move;
            expected.curvature += p->move_weights[i] * move * p->move_weights[i] * move;
            all += share * share;
        }
        if (!j) first = all;
    }
    EACH(k, p->horizon) EACH(o, NY) {
        double change = p->samples[k].rows[o].value, scale = p->limit_scales[o];
        expected.curvature += p->weights[o] * change * p->weights[o] * change;
        expected.swing += change * change / (scale * scale);
    }
    EACH(n, p->limit_count) if (p->limits[n].compliance) {
        double over = overstep(&p->limits[n]);
        if (over > 0) expected.excess += over * over;
    }
    expected.excess = sqrt(expected.excess);
    expected.size = sqrt(first + LATER_MOVES * LATER_MOVES * all);
    return expected;
}

static double merit(const Problem *p, Score score) {
    return score.cost + p->penalty * score.excess;
}

/* The last, small step. It is taken unless the model shows it to be worse beyond rounding. */
static int finish(Problem *p) {
    Score now = p->score;
    double slack = 1e-4 * now.cost + 1e-12 + 0.01 * p->penalty * p->kept;
    Score trial = simulate(p, 1, 0, NONE, now.excess + MOST_NEW_EXCESS);
    int is_no_worse = trial.cost < NONE && merit(p, trial) <= merit(p, now) + slack;
    if (!is_no_worse || trial.peak > MAX(p->kept, 1.001 * now.peak)) return 0;
    adopt(p, trial, 0);
    return 1;
}

/* A step that had to be cut went beyond the linearisation. Damping the outputs, not the inputs,
   shortens the next where an unstable process has amplified it, and leaves the feedback to act. */
static void adapt_damping(Problem *p, const Forecast *expected, double share) {
    double stiffness = p->damping + expected->curvature / (expected->swing + 1 / NONE);
    if (share < 0.3) p->damping += MIN(0.5 / share - 1, 10) * stiffness;
    else if (share == 1) p->damping = p->damping > stiffness / 4 ? p->damping / 4 : 0;
}

EXPORT int improve(Problem *p) {
    Score now = p->score;
    if (!p->is_linearised) {
        EACH(j, p->block_count) copy(p->stages[j].trial, p->stages[j].point, NV);
        if (simulate(p, AS_GIVEN, 1, NONE, NONE).cost == NONE) return STUCK;
    }
    double limit_weight = p->limit_weight * MAX(1, sqrt(now.cost)) / MAX(1, now.excess);
    solve_qp(p, limit_weight);
    Forecast expected = forecast(p);
    double any = expected.slope + expected.curvature + expected.excess + expected.size;
    if (!IS_FINITE(any)) return STUCK;

    /* With the multipliers' norm as the penalty, the QP's step is sure to lead downhill. */
    double relief = now.excess - expected.excess, saving = -expected.slope - expected.curvature / 2;
    double multipliers = limit_weight * expected.excess;
    p->penalty = relief > 0 ? MAX(2 * multipliers, p->penalty / 4) : multipliers;
    double promised = saving + p->penalty * relief, present = merit(p, now);
    int is_safest = relief <= 0.01 * p->kept + 1e-4 * now.excess;
    int is_small = expected.size <= p->tolerance && saving <= 1e-2 * now.cost + 1e-6;
    if (is_safest && (is_small || ABS(saving) <= 1e-10 * now.cost)) {
        if (p->damping) return p->damping = 0, IMPROVED; /* the damping may be why it is small */
        if (finish(p) || saving <= 1e-4 * now.cost + 1e-12) return CONVERGED;
    }

    double share = 1, excess_bar = now.excess + MOST_NEW_EXCESS;
    EACH(attempt, MOST_BACKTRACKS) {
        Score trial = simulate(p, share, !attempt, 4 * present + 1e-12, excess_bar);
        double fall = trial.cost < NONE ? present - merit(p, trial) : -NONE;
        if (fall > 0.02 * share * promised && fall > 0) {
            adopt(p, trial, !attempt);
            adapt_damping(p, &expected, share);
            return IMPROVED;
        }
        /* The lowest point of the parabola that has the slope which the QP foresaw. */
        double tangent = share * (p->penalty * relief - expected.slope);
        double lowest = fall > -NONE ? tangent / (2 * (tangent - fall)) : 0.25;
        share *= lowest > 0.5 ? 0.5 : lowest > 0.1 ? lowest : 0.1;
        /* At a corner of the model, or within the integration's error, no step helps. */
        int is_negligible = share * saving <= 1e-6 * now.cost + 1e-14;
        is_negligible &= share * relief <= 0.01 * p->kept;
        if (is_negligible && share * expected.size <= p->tolerance) return CONVERGED;
    }
    return is_safest && saving <= 1e-4 * now.cost + 1e-12 ? CONVERGED : STUCK;
}
