/* The model over one interval, with the exact slopes of the steps that were taken.

   Classical Runge-Kutta is used where it is stable, and otherwise Hairer and Wanner's L-stable
   SDIRK method of order 4 (Solving ODEs II, table IV.6.5). Steps divide what is left of the
   interval evenly, so a small change of plan seldom changes them, and the prediction is smooth. */

#define EXPLICIT_REACH 1.2   /* the longest explicit step, in the fastest time constant */
#define MOST_EXPLICIT_STEPS 10
#define MOST_STEPS 3000      /* in one interval */
#define STEPS_PER_EASING 60  /* a model that chatters about a jump would never meet the accuracy */
#define ERROR_OF_SIZE 4e-3   /* beside the error allowed on a state's change */
#define GAMMA 0.25

static const double IMPLICIT[5][4] = {
    {0, 0, 0, 0},
    {1. / 2, 0, 0, 0},
    {17. / 50, -1. / 25, 0, 0},
    {371. / 1360, -137. / 2720, 15. / 544, 0},
    {25. / 24, -49. / 48, 125. / 16, -85. / 12},
};
static const double IMPLICIT_ERROR[5] = {-3. / 16, -27. / 32, 25. / 32, 0, 1. / 4};

static void rates_at(const Problem *p, const double *x, double *rate) {
    const double *arguments[] = {x, p->scratch->flow.u, p->parameters};
    double *results[] = {rate};
    model_rates(arguments, results, 0, 0, 0);
}

/* A slope that is not finite, as of a root at zero, counts as none. */
static void linearise_at(const Problem *p, const double *x, Local *local) {
    const double *arguments[] = {x, p->scratch->flow.u, p->parameters};
    double *results[] = {local->rate, local->slopes, &local->sum, &local->fastest_squared,
                         &local->growth};
    model_slopes(arguments, results, 0, 0, 0);
    if (IS_FINITE(local->sum)) return;
    EACH(n, NJ) if (!IS_FINITE(local->slopes[n])) local->slopes[n] = 0;
    if (!IS_FINITE(local->fastest_squared)) local->fastest_squared = local->growth = 0;
}

/* The chain rule for a sparse Jacobian to (x, u), given the slopes of x. */
static void chain(int count, const int *rows, const int *columns, const double *values,
                  double (*of_state)[NV], double (*result)[NV]) {
    EACH(n, count) {
        if (columns[n] < NX) add(result[rows[n]], values[n], of_state[columns[n]]);
        else result[rows[n]][columns[n]] += values[n];
    }
}

/* The largest of `errors`, each as a multiple of what its state is allowed in this step. */
static double relative(const Problem *p, const double *errors) {
    const Flow *f = &p->scratch->flow;
    /* Where a state feeds its own growth, as in a runaway, so does its error. */
    double worst = 0, accuracy = f->here.growth > 0 ? f->accuracy / 30 : f->accuracy;
    EACH(i, NX) {
        double change = f->end[i] - f->x[i], size = ABS(f->end[i]) + 0.1 * p->state_scales[i];
        double error = ABS(errors[i]) / (accuracy * (ABS(change) + ERROR_OF_SIZE * size));
        if (!(error < NONE && size < NONE)) return NONE;
        worst = MAX(worst, error);
    }
    return worst;
}

/* Each step leaves its result in `end`, `end_slopes` and `there`, and returns its error. */
static double explicit_step(Problem *p, double h, int with_slopes) {
    Flow *f = &p->scratch->flow;
    EACH(s, 4) {
        double reach = s == 3 ? h : h / 2;
        const Local *local = s ? &f->there : &f->here;
        if (s) {
            EACH(i, NX) f->end[i] = f->x[i] + reach * f->rates[s - 1][i];
            if (with_slopes) linearise_at(p, f->end, &f->there);
            else rates_at(p, f->end, f->there.rate);
        }
        copy(f->rates[s], local->rate, NX);
        if (!with_slopes) continue;
        if (s) EACH(i, NX) EACH(v, NV) {
            f->end_slopes[i][v] = f->slopes[i][v] + reach * f->rate_slopes[s - 1][i][v];
        }
        EACH(i, NX) clear(f->rate_slopes[s][i], NV);
        chain(NJ, RATE_ROWS, RATE_COLUMNS, local->slopes, s ? f->end_slopes : f->slopes,
              f->rate_slopes[s]);
    }
    double (*k)[NX] = f->rates, (*d)[NX][NV] = f->rate_slopes, sixth = h / 6;
    EACH(i, NX) f->end[i] = f->x[i] + sixth * (k[0][i] + k[3][i] + 2 * (k[1][i] + k[2][i]));
    if (with_slopes) EACH(i, NX) EACH(v, NV) {
        double sum = d[0][i][v] + d[3][i][v] + 2 * (d[1][i][v] + d[2][i][v]);
        f->end_slopes[i][v] = f->slopes[i][v] + sixth * sum;
    }
    linearise_at(p, f->end, &f->there);
    EACH(i, NX) f->error[i] = sixth * (k[3][i] - f->there.rate[i]);
    return relative(p, f->error);
}

/* LU factors of I - h J. Passing over zeros is all that a sparse model needs. */
static int decompose(Flow *f, double h) {
    EACH(i, NX) clear(f->matrix[i], NX);
    EACH(i, NX) f->matrix[i][i] = 1;
    EACH(n, NJ) if (RATE_COLUMNS[n] < NX) {
        f->matrix[RATE_ROWS[n]][RATE_COLUMNS[n]] -= h * f->there.slopes[n];
    }
    EACH(k, NX) {
        int pivot = k, last = NX - 1;
        for (int i = k + 1; i < NX; i++) {
            if (ABS(f->matrix[i][k]) > 10 * ABS(f->matrix[pivot][k])) pivot = i;
        }
        f->pivots[k] = pivot;
        double *top = f->matrix[k], *other = f->matrix[pivot];
        if (pivot != k) for (int j = k; j < NX; j++) {
            double held = top[j];
            top[j] = other[j], other[j] = held;
        }
        if (top[k] == 0) return 0;
        while (top[last] == 0) last--;
        for (int i = k + 1; i < NX; i++) {
            double *row = f->matrix[i];
            if (row[k] == 0) continue;
            row[k] /= top[k];
            for (int j = k + 1; j <= last; j++) row[j] -= row[k] * top[j];
        }
    }
    return 1;
}

/* Solves in place for `width` columns, which are stored row by row. */
static void substitute(const Flow *f, double *b, int width) {
    EACH(k, NX) {
        double *top = b + k * width, *other = b + f->pivots[k] * width;
        if (other != top) EACH(v, width) {
            double held = top[v];
            top[v] = other[v], other[v] = held;
        }
        for (int i = k + 1; i < NX; i++) {
            double factor = f->matrix[i][k];
            if (factor != 0) EACH(v, width) b[i * width + v] -= factor * top[v];
        }
    }
    for (int k = NX - 1; k >= 0; k--) {
        double *row = b + k * width, inverse = 1 / f->matrix[k][k];
        for (int j = k + 1; j < NX; j++) {
            double factor = f->matrix[k][j];
            if (factor != 0) EACH(v, width) row[v] -= factor * b[j * width + v];
        }
        EACH(v, width) row[v] *= inverse;
    }
}

/* Newton's method for end = base + h f(end). */
static int solve_stage(Problem *p, double h) {
    Flow *f = &p->scratch->flow;
    EACH(iteration, 8) {
        linearise_at(p, f->end, &f->there);
        if (!decompose(f, h)) return 0;
        EACH(i, NX) f->error[i] = f->base[i] + h * f->there.rate[i] - f->end[i];
        substitute(f, f->error, 1);
        EACH(i, NX) f->end[i] += f->error[i];
        double size = relative(p, f->error);
        if (size < 0.3 || size == NONE) return size < NONE;
    }
    return 0;
}

static void stage_slopes(Flow *f, int s, double h) {
    double (*base)[NV] = f->rate_slopes[s];
    EACH(i, NX) {
        copy(base[i], f->slopes[i], NV);
        EACH(j, s) add(base[i], h * IMPLICIT[s][j], f->rate_slopes[j][i]);
        copy(f->end_slopes[i], base[i], NV);
    }
    EACH(n, NJ) if (RATE_COLUMNS[n] >= NX) {
        f->end_slopes[RATE_ROWS[n]][RATE_COLUMNS[n]] += GAMMA * h * f->there.slopes[n];
    }
    substitute(f, (double *)f->end_slopes, NV);
    double inverse = 1 / (GAMMA * h);
    EACH(i, NX) EACH(v, NV) base[i][v] = (f->end_slopes[i][v] - base[i][v]) * inverse;
}

static double implicit_step(Problem *p, double h, int with_slopes) {
    Flow *f = &p->scratch->flow;
    copy(f->end, f->x, NX);
    EACH(s, 5) {
        copy(f->base, f->x, NX);
        EACH(j, s) EACH(i, NX) f->base[i] += h * IMPLICIT[s][j] * f->rates[j][i];
        if (!solve_stage(p, GAMMA * h)) return NONE;
        EACH(i, NX) f->rates[s][i] = (f->end[i] - f->base[i]) / (GAMMA * h);
        if (with_slopes) stage_slopes(f, s, h);
    }
    clear(f->error, NX);
    EACH(s, 5) EACH(i, NX) f->error[i] += h * IMPLICIT_ERROR[s] * f->rates[s][i];
    substitute(f, f->error, 1); /* or stiff modes that have died away would count as error */
    linearise_at(p, f->end, &f->there);
    return relative(p, f->error);
}

static void begin_flow(Problem *p) {
    Flow *f = &p->scratch->flow;
    copy(f->x, p->state, NX);
    copy(f->u, p->inputs, NI);
    f->step = NONE;
}

static void apply(Problem *p, const double *inputs) {
    Flow *f = &p->scratch->flow;
    EACH(i, NU) f->u[SLOTS[i]] = inputs[i];
    linearise_at(p, f->x, &f->here);
}

/* One step, which it takes off `left`. Returns 0 if the solution goes no further. */
static int take_step(Problem *p, double interval, double *left, int with_slopes) {
    Flow *f = &p->scratch->flow;
    double fastest = sqrt(f->here.fastest_squared), growth = f->here.growth;
    /* At rest the error shows nothing, yet the slopes must still be right. */
    double longest = interval / MAX(2, MIN(interval * growth, MOST_EXPLICIT_STEPS));
    if (interval * fastest <= MOST_EXPLICIT_STEPS * EXPLICIT_REACH) {
        longest = EXPLICIT_REACH / (fastest + 1 / NONE);
    }
    for (double h = MIN(f->step, longest); h > 1e-13 * interval;) {
        double count = ceil(*left / h - 1e-6);
        h = *left / MAX(count, 1);
        int is_stiff = h * fastest > 1.001 * EXPLICIT_REACH;
        double error = (is_stiff ? implicit_step : explicit_step)(p, h, with_slopes);
        if (error > 1) {
            h /= error < 8 ? 2 : error < 500 ? 4 : 8;
            continue;
        }
        f->step = h * (error < 1e-3 ? 4 : error < 0.08 ? 2 : 1);
        *left = count > 1 ? *left - h : 0;
        copy(f->x, f->end, NX);
        f->here = f->there;
        if (with_slopes) EACH(i, NX) copy(f->slopes[i], f->end_slopes[i], NV);
        return 1;
    }
    return 0;
}

/* Call it before each step of an interval. Returns whether that may be taken. */
static int allow_step(Problem *p, int taken) {
    Flow *f = &p->scratch->flow;
    if (!taken) f->accuracy = p->accuracy;
    else if (taken % STEPS_PER_EASING == 0) f->accuracy *= 4;
    return taken < MOST_STEPS;
}

static int advance_sample(Problem *p, int with_slopes) {
    double left = p->sample_time;
    for (int taken = 0; left > 0; taken++) {
        if (!allow_step(p, taken) || !take_step(p, p->sample_time, &left, with_slopes)) return 0;
    }
    return 1;
}

/* The outputs now and, unless `slopes` is null, their slopes. */
static void observe(Problem *p, double *outputs, double (*slopes)[NV]) {
    Flow *f = &p->scratch->flow;
    double direct[NH + 1];
    const double *arguments[] = {f->x, f->u, p->parameters};
    double *results[] = {outputs, direct};
    model_outputs(arguments, results, 0, 0, 0);
    if (!slopes) return;
    EACH(n, NH) if (!IS_FINITE(direct[n])) direct[n] = 0;
    EACH(o, NY) clear(slopes[o], NV);
    chain(NH, OUTPUT_ROWS, OUTPUT_COLUMNS, direct, f->slopes, slopes);
}
