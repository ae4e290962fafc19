/* Simulating a plan. Every plan that is ever scored has been run through the model unbroken. */

/* How far an output is above its highest value (side 1) or below its lowest (side 0). */
static double beyond(const Problem *p, int output, int side, double value) {
    double over = value + p->offset[output] - p->output_limits[side * NY + output];
    return (side ? over : -over) / p->limit_scales[output];
}

static void score_sample(const Problem *p, int k, Score *score) {
    EACH(o, NY) {
        double value = p->samples[k].trial[o];
        double error = p->weights[o] * (value + p->offset[o] - p->goal[k * NY + o]);
        score->cost += error * error / 2;
        EACH(side, 2) {
            double excess = beyond(p, o, side, value);
            if (excess > 0) score->excess += excess * excess;
            if (excess > score->peak) score->peak = excess;
        }
    }
}

/* Without feedback, an unstable process would turn the least error into an ignition. So the next
   two set a stage's inputs by the QP's gain, which steers the model along a path that is known. */

/* The path that the QP foresaw for `share` of its step. */
static void follow_step(Problem *p, int j, double share) {
    Stage *stage = &p->stages[j];
    double astray[NV];
    EACH(v, NV) {
        const Stage *from = v < NX || !j ? stage : stage - 1;
        astray[v] = j ? from->trial[v] - from->point[v] - share * from->step[v] : 0;
    }
    EACH(i, NU) {
        double change = share * stage->step[NX + i] + dot(stage->gain[i], astray);
        stage->trial[NX + i] = stage->point[NX + i] + change;
    }
}

/* The path of the plan that was remembered at the last sample. The stage begins at sample k. */
static void follow_course(Problem *p, int j, int k) {
    Stage *stage = &p->stages[j];
    double astray[NV];
    EACH(i, NX) astray[i] = stage->trial[i] - p->samples[k].course[i];
    EACH(i, NU) astray[NX + i] = j ? stage[-1].trial[NX + i] - p->plan[(k - 1) * NU + i] : 0;
    EACH(i, NU) stage->trial[NX + i] += dot(stage->steering[i], astray);
}

/* Call it straight after the plan has converged. */
EXPORT void remember(Problem *p) {
    EACH(k, p->horizon) copy(p->samples[k].course, p->samples[k].state, NX);
    EACH(j, p->block_count) EACH(i, NU) copy(p->stages[j].steering[i], p->stages[j].gain[i], NV);
}

/* Within the limits, and exactly on one that is within rounding, so that it shows as active. */
static void limit_stage(Problem *p, int j, Score *score) {
    EACH(i, NU) {
        double *value = &p->stages[j].trial[NX + i], near = 1e-8 * p->spans[i];
        double before = j ? p->stages[j - 1].trial[NX + i] : p->previous[i];
        double low = admissible(p, i, -NONE, before, 1), high = admissible(p, i, NONE, before, 1);
        *value = *value < low + near ? low : *value > high - near ? high : *value;
        double move = p->move_weights[i] * (*value - before);
        score->cost += move * move / 2;
    }
}

#define AS_GIVEN 0
#define ON_COURSE -1

/* Runs the stages' trial inputs AS_GIVEN or ON_COURSE, or a positive `share` of the QP's step. It
   gives up, with a cost of NONE, once a bar is passed or the model has no solution. */
static Score simulate(Problem *p, double share, int with_slopes, double cost_bar,
                      double excess_bar) {
    Flow *f = &p->scratch->flow;
    Score score = {0, 0, 0}, failure = {NONE, NONE, NONE};
    int k = 0;
    if (with_slopes) p->is_linearised = 0;
    begin_flow(p);
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        copy(stage->trial, f->x, NX);
        if (share > 0) follow_step(p, j, share);
        if (share == ON_COURSE) follow_course(p, j, k);
        limit_stage(p, j, &score);
        apply(p, stage->trial + NX);
        if (with_slopes) EACH(i, NX) EACH(v, NV) f->slopes[i][v] = i == v;
        for (int last = k + p->blocks[j]; k < last; k++) {
            if (!advance_sample(p, with_slopes)) return failure;
            observe(p, p->samples[k].trial, with_slopes ? p->samples[k].slopes : 0);
            copy(p->samples[k].state, f->x, NX);
            score_sample(p, k, &score);
            if (!(score.cost < cost_bar && sqrt(score.excess) <= excess_bar)) return failure;
        }
        if (with_slopes) EACH(i, NX) copy(stage->slopes[i], f->slopes[i], NV);
    }
    score.excess = sqrt(score.excess);
    return score;
}

/* The trial becomes the plan. */
static void adopt(Problem *p, Score score, int with_slopes) {
    int k = 0;
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        copy(stage->point, stage->trial, NV);
        for (int last = k + p->blocks[j]; k < last; k++) {
            copy(p->plan + k * NU, stage->point + NX, NU);
            copy(p->outputs + k * NY, p->samples[k].trial, NY);
        }
    }
    p->score = score, p->is_linearised = with_slopes;
}

/* Takes up `plan`, averaged over each block and limited. Returns whether it is within the bars. */
EXPORT int predict(Problem *p, int on_course, int with_slopes, double cost_bar, double excess_bar) {
    const double *row = p->plan;
    EACH(j, p->block_count) {
        EACH(i, NU) {
            double change = 0;
            EACH(k, p->blocks[j]) change += row[k * NU + i] - row[i];
            p->stages[j].trial[NX + i] = row[i] + change / p->blocks[j];
        }
        row += p->blocks[j] * NU;
    }
    p->penalty = p->damping = p->knows_active_limits = 0;
    p->score = simulate(p, on_course ? ON_COURSE : AS_GIVEN, with_slopes, cost_bar, excess_bar);
    if (p->score.cost < NONE) adopt(p, p->score, with_slopes);
    return p->score.cost < NONE;
}

/* The slopes of all outputs to all planned inputs, as a matrix. It needs those of `predict`. */
EXPORT void condense(const Problem *p, double *matrix) {
    int width = p->block_count * NU;
    EACH(column, width) {
        double change[NV], next[NX];
        int k = 0;
        clear(change, NV);
        EACH(j, p->block_count) {
            EACH(i, NU) change[NX + i] = j * NU + i == column;
            for (int last = k + p->blocks[j]; k < last; k++) EACH(o, NY) {
                matrix[(k * NY + o) * width + column] = dot(p->samples[k].slopes[o], change);
            }
            EACH(i, NX) next[i] = dot(p->stages[j].slopes[i], change);
            copy(change, next, NX);
        }
    }
}
