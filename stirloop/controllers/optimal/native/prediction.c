/* Simulating a plan. Every plan that is scored has been run through the model unbroken, or is
   within a negligible step of one that has. */

/* The excess is left squared. */
static inline void score_sample(const Problem *p, int k, Score *score) {
    const double *values = p->samples[k].trial, *goal = p->goal + k * NY;
    EACH_Y(o,
        double seen = values[o] + p->offset[o], error = p->weights[o] * (seen - goal[o]);
        score->cost += error * error / 2;
        if (seen < p->output_limits[o] || seen > p->output_limits[NY + o]) {
            double excess = beyond(p, o, seen > p->output_limits[NY + o], values[o]);
            score->excess += excess * excess, score->peak = MAX(score->peak, excess);
        });
}

/* Without feedback, an unstable process would turn the least error into an ignition. So the next
   two set a stage's inputs by the QP's gain, which steers the model along a path that is known. */

/* The path that the QP foresaw for `share` of its step. */
static void follow_step(Stage *stage, int j, double share) {
    double astray[NV];
    EACH_V(v,
        const Stage *from = v < NX || !j ? stage : stage - 1;
        astray[v] = j ? from->trial[v] - from->point[v] - share * from->step[v] : 0);
    EACH_U(i,
        double change = share * stage->step[NX + i] + dot(stage->gain[i], astray);
        stage->trial[NX + i] = stage->point[NX + i] + change);
}

/* The path of the plan that was remembered at the last sample. */
static void follow_course(Problem *p, Stage *stage, int j) {
    double astray[NV];
    const double *course = p->samples[stage->first].course, *row = p->plan + stage->first * NU;
    EACH_X(i, astray[i] = stage->trial[i] - course[i]);
    EACH_U(i, astray[NX + i] = j ? stage[-1].trial[NX + i] - row[i - NU] : 0);
    EACH_U(i, stage->trial[NX + i] += dot(stage->steering[i], astray));
}

/* Call it straight after the plan has converged. */
static void remember(Problem *p) {
    for (Sample *sample = p->samples; sample < p->samples + p->horizon; sample++) {
        EACH_X(i, sample->course[i] = sample->state[i]);
        EACH_Y(o, sample->rows[o].remembered = 0);
    }
    for (Limit *limit = p->limits; limit < p->limits + p->limit_count; limit++) {
        if (limit->active && limit->compliance) limit->row->remembered = limit->slope > 0 ? 1 : -1;
    }
    for (Stage *stage = p->stages; stage < p->stages + p->block_count; stage++) {
        EACH_U(i, EACH_V(v, stage->steering[i][v] = stage->gain[i][v]));
    }
}

/* Within the limits, and exactly on one that is within rounding, so that it shows as active. */
static inline void limit_stage(Problem *p, Stage *stage, int j, Score *score) {
    EACH_U(i,
        double value = stage->trial[NX + i], near = 1e-8 * p->spans[i];
        double before = j ? stage[-1].trial[NX + i] : p->previous[i];
        double low = admissible(p, i, -NONE, before, 1), high = admissible(p, i, NONE, before, 1);
        value = value < low + near ? low : value > high - near ? high : value;
        stage->trial[NX + i] = value;
        double move = p->move_weights[i] * (value - before);
        score->cost += move * move / 2);
}

#define AS_GIVEN 0
#define ON_COURSE -1

/* Runs the stages' trial inputs AS_GIVEN or ON_COURSE, or a positive `share` of the QP's step. It
   gives up, with a cost of NONE, once a bar is passed or the model has no solution. */
static Score simulate(Problem *p, double share, int with_slopes, double cost_bar,
                      double excess_bar) {
    Flow *f = &p->scratch->flow;
    Score score = {0, 0, 0}, failure = {NONE, NONE, NONE};
    if (with_slopes) p->is_linearised = 0;
    begin_flow(p, p->horizon);
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        EACH_X(i, stage->trial[i] = f->x[i]);
        if (share > 0) follow_step(stage, j, share);
        if (share == ON_COURSE) follow_course(p, stage, j);
        limit_stage(p, stage, j, &score);
        if (!(score.cost < cost_bar)) return failure;
        apply(p, stage->trial + NX);
        if (with_slopes) {
            EACH_X(i, EACH_V(v, f->slopes[i][v] = 0));
            EACH_X(i, f->slopes[i][i] = 1);
        }
        for (int k = stage->first; k < stage->last; k++) {
            Sample *sample = &p->samples[k];
            if (!advance_sample(p, with_slopes)) return failure;
            observe(p, sample->trial, with_slopes ? sample->slopes : 0);
            EACH_X(i, sample->state[i] = f->x[i]);
            score_sample(p, k, &score);
            if (!(score.cost < cost_bar && score.excess <= excess_bar * excess_bar)) return failure;
        }
        if (with_slopes) EACH_X(i, EACH_V(v, stage->slopes[i][v] = f->slopes[i][v]));
    }
    score.excess = sqrt(score.excess);
    return score;
}

/* The same as simulating the whole of the QP's step, if that is negligible. */
static Score extrapolate(Problem *p) {
    Score score = {0, 0, 0};
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        EACH_V(v, stage->trial[v] = stage->point[v] + stage->step[v]);
        limit_stage(p, stage, j, &score);
        for (int k = stage->first; k < stage->last; k++) {
            Sample *sample = &p->samples[k];
            EACH_Y(o, sample->trial[o] = p->outputs[k * NY + o] + sample->rows[o].value);
            score_sample(p, k, &score);
            if (j && k == stage->first) EACH_X(i, sample[-1].state[i] = stage->trial[i]);
        }
    }
    score.excess = sqrt(score.excess);
    return score;
}

/* The trial becomes the plan. */
static void adopt(Problem *p, Score score, int with_slopes) {
    double *inputs = p->plan, *outputs = p->outputs;
    for (Stage *stage = p->stages; stage < p->stages + p->block_count; stage++) {
        EACH_V(v, stage->point[v] = stage->trial[v]);
        for (int k = stage->first; k < stage->last; k++, inputs += NU, outputs += NY) {
            EACH_U(i, inputs[i] = stage->point[NX + i]);
            EACH_Y(o, outputs[o] = p->samples[k].trial[o]);
        }
    }
    p->score = score, p->is_linearised = with_slopes, p->scratch->serial++;
}

/* Takes up `plan`, averaged over each block and limited. Returns whether it is within the bars. */
EXPORT int predict(Problem *p, int on_course, int with_slopes, double cost_bar, double excess_bar) {
    for (int j = 0, first = 0; j < p->block_count; first += p->blocks[j++]) {
        Stage *stage = &p->stages[j];
        const double *row = p->plan + first * NU;
        int length = p->blocks[j];
        stage->first = first, stage->last = first + length;
        EACH_U(i, stage->trial[NX + i] = row[i]);
        if (length > 1) EACH(i, NU) {
            double change = 0;
            EACH(k, length) change += row[k * NU + i] - row[i];
            stage->trial[NX + i] += change / length;
        }
    }
    p->penalty = p->damping = p->is_warm = 0, p->active_limits = FROM_EXCESS;
    p->score = simulate(p, on_course ? ON_COURSE : AS_GIVEN, with_slopes, cost_bar, excess_bar);
    if (p->score.cost < NONE) adopt(p, p->score, with_slopes);
    return p->score.cost < NONE;
}

/* The slopes of all outputs to all planned inputs, as a matrix. It needs those of `predict`. */
EXPORT void condense(const Problem *p, double *matrix) {
    int width = p->block_count * NU;
    EACH(column, width) {
        double change[NV] = {0}, next[NX];
        EACH(j, p->block_count) {
            const Stage *stage = &p->stages[j];
            EACH(i, NU) change[NX + i] = j * NU + i == column;
            for (int k = stage->first; k < stage->last; k++) EACH(o, NY) {
                matrix[(k * NY + o) * width + column] = dot(p->samples[k].slopes[o], change);
            }
            EACH(i, NX) next[i] = dot(stage->slopes[i], change);
            copy(change, next, NX);
        }
    }
}
