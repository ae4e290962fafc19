/* The step that minimises the stages' quadratic costs and the rows', by Riccati's recursion.

   The time is linear in the horizon, and an unstable model does not spoil its conditioning.
   The recursion's state is the model's, followed by the inputs of the stage before. */

#define PINNING 1e9 /* a pinned row's weight, as a multiple of its input's own curvature */

static void cholesky(double (*matrix)[NU]) {
    EACH(i, NU) EACH(j, i + 1) {
        double sum = matrix[i][j];
        EACH(k, j) sum -= matrix[i][k] * matrix[j][k];
        /* Of equally good steps, the floor picks the smallest. */
        matrix[i][j] = j < i ? sum / matrix[j][j] : sqrt(MAX(sum, 1e-14 * matrix[i][i]));
    }
}

static void cholesky_solve(double (*factor)[NU], double *b) {
    EACH(i, NU) {
        EACH(k, i) b[i] -= factor[i][k] * b[k];
        b[i] /= factor[i][i];
    }
    for (int i = NU - 1; i >= 0; i--) {
        for (int k = i + 1; k < NU; k++) b[i] -= factor[k][i] * b[k];
        b[i] /= factor[i][i];
    }
}

/* The Hessian of this stage and all later ones, apart from its inputs' own rows. */
static void gather(Problem *p, int j, int first) {
    Scratch *s = p->scratch;
    Stage *stage = &p->stages[j];
    EACH(v, NV) copy(s->hessian[v], stage->hessian[v], NV);
    for (int k = first; k < first + p->blocks[j]; k++) EACH(o, NY) {
        double weight = p->samples[k].rows[o].weight, *slopes = p->samples[k].slopes[o];
        if (weight > 0) EACH(v, NV) add(s->hessian[v], weight * slopes[v], slopes);
    }
    if (j == p->block_count - 1) return;
    EACH(v, NV) {
        EACH(w, NV) s->product[v][w] = w < NX ? 0 : s->to_go[v][w];
        EACH(i, NX) add(s->product[v], s->to_go[v][i], stage->slopes[i]);
    }
    EACH(v, NV) {
        if (v >= NX) add(s->hessian[v], 1, s->product[v]);
        EACH(i, NX) add(s->hessian[v], stage->slopes[i][v], s->product[i]);
    }
}

static void pin(Row *row, double curvature) {
    if (row->pinned) row->weight = PINNING * curvature, row->force = -row->weight * row->target;
}

static void factorise(Problem *p) {
    double (*hessian)[NV] = p->scratch->hessian, (*to_go)[NV] = p->scratch->to_go;
    for (int j = p->block_count - 1, k = p->horizon; j >= 0; j--) {
        Stage *stage = &p->stages[j];
        double *stiffness = stage->stiffness, column[NU]; /* of the moves */
        gather(p, j, k -= p->blocks[j]);
        EACH(i, NU) {
            double *own = &hessian[NX + i][NX + i], span = p->spans[i];
            *own = MAX(*own, 0) * (1 + 1e-14) + 1e-16 / (span * span);
            copy(stage->curvature[i], hessian[NX + i], NV);
            stiffness[i] = p->move_weights[i] * p->move_weights[i];
            pin(&stage->levels[i], *own + stiffness[i]);
            pin(&stage->moves[i], *own + stiffness[i]);
            *own += stage->levels[i].weight, stiffness[i] += stage->moves[i].weight;
            copy(stage->factor[i], &hessian[NX + i][NX], NU);
            stage->factor[i][i] += stiffness[i];
        }
        cholesky(stage->factor);
        EACH(v, NV) {
            EACH(i, NU) column[i] = v < NX ? -hessian[NX + i][v] : (v == NX + i) * stiffness[i];
            cholesky_solve(stage->factor, column);
            EACH(i, NU) stage->gain[i][v] = column[i];
        }
        if (!j) break;
        EACH(v, NV) {
            EACH(w, NV) to_go[v][w] = v < NX && w < NX ? hessian[v][w] : 0;
            if (v < NX) EACH(i, NU) add(to_go[v], hessian[NX + i][v], stage->gain[i]);
        }
        /* D - D (H + D)^-1 D is written H (H + D)^-1 D, which a stiff D does not cancel away. */
        EACH(a, NU) EACH(b, NU) {
            int soft = stiffness[a] < stiffness[b] ? a : b, stiff = a + b - soft;
            double *row = &hessian[NX + stiff][NX];
            EACH(i, NU) to_go[NX + a][NX + b] += row[i] * stage->gain[i][NX + soft];
        }
        EACH(v, NV) EACH(w, MIN(v, NX)) to_go[v][w] = to_go[w][v];
    }
}

/* The slope of the move's cost, to the stage's input. */
static double move_pull(const Problem *p, int j, int i) {
    double before = j ? p->stages[j - 1].point[NX + i] : p->previous[i];
    return p->move_weights[i] * p->move_weights[i] * (p->stages[j].point[NX + i] - before);
}

static void sweep_back(Problem *p) {
    double to_go[NV], slope[NV];
    clear(to_go, NV);
    for (int j = p->block_count - 1, k = p->horizon; j >= 0; j--) {
        Stage *stage = &p->stages[j];
        double pulls[NU];
        EACH(v, NV) slope[v] = stage->gradient[v] + (v < NX ? 0 : to_go[v]);
        EACH(i, NX) add(slope, to_go[i], stage->slopes[i]);
        for (int first = k - p->blocks[j]; k > first; k--) EACH(o, NY) {
            const Sample *sample = &p->samples[k - 1];
            if (sample->rows[o].force != 0) add(slope, sample->rows[o].force, sample->slopes[o]);
        }
        EACH(i, NU) {
            stage->slope[i] = slope[NX + i];
            pulls[i] = move_pull(p, j, i) + stage->moves[i].force;
            stage->feedforward[i] = -slope[NX + i] - stage->levels[i].force - pulls[i];
        }
        cholesky_solve(stage->factor, stage->feedforward);
        copy(to_go, slope, NV);
        EACH(i, NU) add(to_go, stage->feedforward[i], stage->curvature[i]);
        /* The level and the move pull equally. The softer of the two has less rounding. */
        EACH(i, NU) {
            double change = stage->feedforward[i];
            const Row *level = &stage->levels[i];
            to_go[NX + i] += level->force + level->weight * change;
            if (stage->curvature[i][NX + i] + level->weight > stage->stiffness[i]) {
                to_go[NX + i] = -pulls[i] - stage->stiffness[i] * change;
            }
        }
    }
}

/* Leaves the step in the stages, and its effect in the rows. */
static void solve_rows(Problem *p) {
    double carried[NV];
    int k = 0;
    sweep_back(p);
    clear(carried, NV);
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        copy(stage->step, carried, NX);
        EACH(i, NU) {
            double change = stage->feedforward[i] + (j ? dot(stage->gain[i], carried) : 0);
            stage->step[NX + i] = stage->levels[i].value = change;
            stage->moves[i].value = change - carried[NX + i];
        }
        EACH(i, NU) {
            double moved = p->move_weights[i] * p->move_weights[i] * stage->moves[i].value;
            double pull = stage->slope[i] + dot(stage->curvature[i], stage->step);
            pull += move_pull(p, j, i) + moved;
            stage->levels[i].reaction = stage->moves[i].reaction = -pull;
        }
        for (int last = k + p->blocks[j]; k < last; k++) EACH(o, NY) {
            p->samples[k].rows[o].value = dot(p->samples[k].slopes[o], stage->step);
        }
        EACH(v, NV) carried[v] = v < NX ? dot(stage->slopes[v], stage->step) : stage->step[v];
    }
}
