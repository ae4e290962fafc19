/* The step that minimises the stages' quadratic costs and the rows', by Riccati's recursion.

   The time is linear in the horizon, and an unstable model does not spoil its conditioning.
   The recursion's state is the model's, followed by the inputs of the stage before. It runs
   backwards, so after a change to early stages it need begin only `from` the last of them. */

#define PINNING 1e9 /* a pinned row's weight, as a multiple of its input's own curvature */

/* L D L' in place, with D's inverse on the diagonal. */
static inline void cholesky(double (*matrix)[NU]) {
    double scaled[NU];
    EACH_U(i,
        double pivot = matrix[i][i], floor = 1e-14 * pivot;
        EACH(j, i) {
            scaled[j] = matrix[i][j];
            EACH(k, j) scaled[j] -= scaled[k] * matrix[j][k];
            matrix[i][j] = scaled[j] * matrix[j][j];
            pivot -= scaled[j] * matrix[i][j];
        }
        /* Of equally good steps, the floor picks the smallest. */
        matrix[i][i] = 1 / MAX(pivot, floor));
}

static inline void cholesky_solve(double (*factor)[NU], double *b) {
    EACH_U(i, EACH(k, i) b[i] -= factor[i][k] * b[k]);
    EACH_U(i, b[i] *= factor[i][i]);
    for (int i = NU - 1; i > 0; i--) EACH(k, i) b[k] -= factor[i][k] * b[i];
}

static inline void cholesky_solve_rows(double (*factor)[NU], double (*b)[NV]) {
    EACH_U(i, EACH(k, i) add(b[i], -factor[i][k], b[k]));
    EACH_U(i, EACH_V(v, b[i][v] *= factor[i][i]));
    for (int i = NU - 1; i > 0; i--) EACH(k, i) add(b[k], -factor[i][k], b[i]);
}

/* [A B; 0 I]' P [A B; 0 I], where `slopes` is [A B]. */
static void carry_back(const double (*restrict to_go)[NV], const double (*restrict slopes)[NV],
                       double (*restrict product)[NV], double (*restrict hessian)[NV]) {
    double sum[NV];
    EACH_V(v,
        EACH_V(w, sum[w] = w < NX ? 0 : to_go[v][w]);
        EACH_X(i, double factor = to_go[v][i]; EACH_V(w, sum[w] += factor * slopes[i][w]));
        EACH_V(w, product[v][w] = sum[w]));
    EACH_V(v,
        EACH_V(w, sum[w] = v < NX ? 0 : product[v][w]);
        EACH_X(i, double factor = slopes[i][v]; EACH_V(w, sum[w] += factor * product[i][w]));
        EACH_V(w, hessian[v][w] = sum[w]));
}

/* The Hessian of this stage and all later ones, apart from its inputs' own rows. */
static inline void gather(Problem *p, Stage *stage) {
    Scratch *s = p->scratch;
    if (stage->last < p->horizon) carry_back(stage[1].to_go, stage->slopes, s->product, s->hessian);
    else EACH_V(v, EACH_V(w, s->hessian[v][w] = 0));
    for (int k = stage->first; k < stage->last; k++) EACH(o, NY) {
        double weight = s->tracking[o] + p->samples[k].rows[o].weight, slopes[NV];
        if (!(weight > 0)) continue;
        copy(slopes, p->samples[k].slopes[o], NV);
        EACH_V(v,
            double factor = weight * slopes[v];
            EACH_V(w, s->hessian[v][w] += factor * slopes[w]));
    }
}

static inline void pin(Row *row, double curvature) {
    if (row->pinned) row->weight = PINNING * curvature, row->force = -row->weight * row->target;
}

static void factorise(Problem *p, int from) {
    double (*hessian)[NV] = p->scratch->hessian;
    for (int j = from; j >= 0; j--) {
        Stage *stage = &p->stages[j];
        double (*to_go)[NV] = stage->to_go, *stiffness = stage->stiffness; /* of the moves */
        gather(p, stage);
        EACH_U(i,
            double own = MAX(hessian[NX + i][NX + i], 0), span = p->spans[i];
            own = own * (1 + 1e-14) + 1e-16 / (span * span);
            EACH_V(v, stage->curvature[i][v] = v == NX + i ? own : hessian[NX + i][v]);
            stiffness[i] = p->move_weights[i] * p->move_weights[i];
            pin(&stage->levels[i], own + stiffness[i]);
            pin(&stage->moves[i], own + stiffness[i]);
            hessian[NX + i][NX + i] = own + stage->levels[i].weight;
            stiffness[i] += stage->moves[i].weight;
            EACH_U(k, stage->factor[i][k] = hessian[NX + i][NX + k]);
            stage->factor[i][i] += stiffness[i];
            EACH_V(v, stage->gain[i][v] = v < NX ? -hessian[NX + i][v] : 0);
            stage->gain[i][NX + i] = stiffness[i]);
        cholesky(stage->factor);
        cholesky_solve_rows(stage->factor, stage->gain);
        if (!j) break;
        EACH_X(v,
            double sum[NV];
            EACH_V(w, sum[w] = w < NX ? hessian[v][w] : 0);
            EACH_U(i, add(sum, hessian[NX + i][v], stage->gain[i]));
            EACH_V(w, to_go[v][w] = sum[w]));
        /* D - D (H + D)^-1 D is written H (H + D)^-1 D, which a stiff D does not cancel away. */
        EACH_U(a, EACH_U(b,
            int soft = stiffness[a] < stiffness[b] ? a : b, stiff = a + b - soft;
            double sum = 0;
            EACH_U(i, sum += hessian[NX + stiff][NX + i] * stage->gain[i][NX + soft]);
            to_go[NX + a][NX + b] = sum));
        EACH_X(w, EACH_V(v, if (v > w) to_go[v][w] = to_go[w][v]));
    }
}

/* The slope of the move's cost, to the stage's input. */
static inline double move_pull(const Problem *p, const Stage *stage, int i) {
    double before = stage->first ? stage[-1].point[NX + i] : p->previous[i];
    return p->move_weights[i] * p->move_weights[i] * (stage->point[NX + i] - before);
}

static void sweep_back(Problem *p, int from) {
    for (int j = from; j >= 0; j--) {
        Stage *stage = &p->stages[j];
        double slope[NV], pulls[NU], changes[NU];
        EACH_V(v, slope[v] = stage->gradient[v]);
        if (stage->last < p->horizon) {
            const double *later = stage[1].to_go_slope;
            EACH_U(i, slope[NX + i] += later[NX + i]);
            EACH_X(i, EACH_V(v, slope[v] += later[i] * stage->slopes[i][v]));
        }
        for (int k = stage->first; k < stage->last; k++) {
            const Sample *sample = &p->samples[k];
            const Row *rows = sample->rows;
            EACH_Y(o, if (rows[o].force) add(slope, rows[o].force, sample->slopes[o]));
        }
        EACH_U(i,
            stage->slope[i] = slope[NX + i];
            pulls[i] = move_pull(p, stage, i) + stage->moves[i].force;
            changes[i] = -slope[NX + i] - stage->levels[i].force - pulls[i]);
        cholesky_solve(stage->factor, changes);
        EACH_U(i, add(slope, stage->feedforward[i] = changes[i], stage->curvature[i]));
        /* The level and the move pull equally. The softer of the two has less rounding. */
        EACH_U(i,
            const Row *level = &stage->levels[i];
            slope[NX + i] += level->force + level->weight * changes[i];
            if (stage->curvature[i][NX + i] + level->weight > stage->stiffness[i]) {
                slope[NX + i] = -pulls[i] - stage->stiffness[i] * changes[i];
            });
        EACH_V(v, stage->to_go_slope[v] = slope[v]);
    }
}

/* Leaves the step in the stages, and its effect in the rows. */
static void solve_rows(Problem *p, int from) {
    double carried[NV] = {0}, step[NV];
    sweep_back(p, from);
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        EACH_X(i, step[i] = carried[i]);
        EACH_U(i,
            double change = stage->feedforward[i] + (j ? dot(stage->gain[i], carried) : 0);
            step[NX + i] = stage->levels[i].value = change;
            stage->moves[i].value = change - carried[NX + i]);
        EACH_U(i, if (stage->levels[i].pinned | stage->moves[i].pinned) {
            double moved = p->move_weights[i] * p->move_weights[i] * stage->moves[i].value;
            double pull = stage->slope[i] + dot(stage->curvature[i], step);
            pull += move_pull(p, stage, i) + moved;
            stage->levels[i].reaction = stage->moves[i].reaction = -pull;
        });
        for (int k = stage->first; k < stage->last; k++) {
            Sample *sample = &p->samples[k];
            EACH_Y(o, sample->rows[o].value = dot(sample->slopes[o], step));
        }
        EACH_X(i, carried[i] = dot(stage->slopes[i], step));
        EACH_U(i, carried[NX + i] = step[NX + i]);
        EACH_V(v, stage->step[v] = step[v]);
    }
}
