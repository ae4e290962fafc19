/* The Gauss-Newton step within the limits: hard on the inputs, and all but hard on the outputs.

   A guess of the active limits is usually right, or right after a few corrections, each of which
   is one Riccati recursion. Failing that, Mehrotra's interior point method finds them. */

#define MOST_GUESSES 8
#define MOST_INTERIOR_STEPS 60
#define ON_LIMIT 1e-9

static void add_limit(Problem *p, Row *row, double slope, double gap, double compliance) {
    if (!(gap < 1e20)) return;
    Limit *limit = &p->limits[p->limit_count++];
    limit->row = row, limit->slope = slope, limit->gap = gap, limit->compliance = compliance;
    if (!p->knows_active_limits || !compliance) limit->active = gap < ON_LIMIT;
}

static void limit_inputs(Problem *p, int j) {
    Stage *stage = &p->stages[j];
    EACH(i, NU) {
        Row free = {0}, *level = &stage->levels[i], *move = &stage->moves[i];
        double value = stage->point[NX + i], scale = 1 / p->spans[i];
        double low = p->input_limits[i], high = p->input_limits[NU + i];
        *level = *move = free;
        if (j) {
            double most = p->input_limits[2 * NU + i], made = value - stage[-1].point[NX + i];
            add_limit(p, move, scale, (most - made) * scale, 0);
            add_limit(p, move, -scale, (most + made) * scale, 0);
        } else {
            low = admissible(p, i, -NONE, p->previous[i], 1);
            high = admissible(p, i, NONE, p->previous[i], 1);
            if ((level->pinned = p->holds_first_move || low == high)) continue;
        }
        add_limit(p, level, scale, (high - value) * scale, 0);
        add_limit(p, level, -scale, (value - low) * scale, 0);
    }
}

/* The stages' costs and the list of limits, about the present plan. */
static void formulate(Problem *p, double limit_weight) {
    int k = 0;
    p->limit_count = 0;
    EACH(j, p->block_count) {
        Stage *stage = &p->stages[j];
        limit_inputs(p, j);
        clear(stage->gradient, NV);
        EACH(v, NV) clear(stage->hessian[v], NV);
        for (int last = k + p->blocks[j]; k < last; k++) EACH(o, NY) {
            Row free = {0}, *row = &p->samples[k].rows[o];
            double *slopes = p->samples[k].slopes[o], value = p->outputs[k * NY + o];
            double weight = p->weights[o] * p->weights[o], scale = 1 / p->limit_scales[o];
            *row = free;
            add_limit(p, row, -scale, -beyond(p, o, 0, value), 1 / limit_weight);
            add_limit(p, row, scale, -beyond(p, o, 1, value), 1 / limit_weight);
            add(stage->gradient, weight * (value + p->offset[o] - p->goal[k * NY + o]), slopes);
            weight += p->damping * scale * scale;
            if (weight > 0) EACH(v, NV) add(stage->hessian[v], weight * slopes[v], slopes);
        }
    }
    p->knows_active_limits = 1;
}

static double overstep(const Limit *limit) {
    return limit->slope * limit->row->value - limit->gap;
}

static void release_rows(Problem *p) {
    EACH(n, p->limit_count) {
        Row *row = p->limits[n].row;
        row->weight = row->force = row->pinned = 0;
    }
}

/* An input can be held by its range or by its rate, but which holds it is unclear if both do. */
static void release_double_pins(Problem *p) {
    EACH(j, p->block_count) EACH(i, NU) {
        Row *level = &p->stages[j].levels[i], *move = &p->stages[j].moves[i];
        Row *weaker = level->overstep > move->overstep ? move : level;
        if (level->pinned && move->pinned) weaker->pinned = 0;
    }
}

/* Solves with the active limits as springs or pins. Returns whether they were the right ones. */
static int try_active_limits(Problem *p) {
    int is_right = 1;
    release_rows(p);
    EACH(n, p->limit_count) {
        Limit *limit = &p->limits[n];
        if (!limit->active) continue;
        if (limit->compliance) {
            limit->row->weight += limit->slope * limit->slope / limit->compliance;
            limit->row->force -= limit->slope * limit->gap / limit->compliance;
        } else {
            limit->row->pinned = 1, limit->row->target = limit->gap / limit->slope;
            limit->row->overstep = overstep(limit);
        }
    }
    release_double_pins(p);
    factorise(p);
    solve_rows(p);
    EACH(n, p->limit_count) {
        Limit *limit = &p->limits[n];
        int was_active = limit->active && (limit->compliance || limit->row->pinned);
        double over = overstep(limit);
        if (!was_active) limit->active = over > ON_LIMIT;
        else if (limit->compliance) limit->active = over > -1e-15;
        else limit->active = limit->row->reaction / limit->slope > -1e-12 && over < 1e-6;
        is_right &= limit->active == was_active;
    }
    return is_right;
}

static double barrier_weight(const Limit *limit) {
    return 1 / (limit->slack / limit->multiplier + limit->compliance);
}

/* Newton's step towards slack * multiplier = centre. Returns the share that keeps both positive. */
static double interior_direction(Problem *p) {
    double share = NONE;
    EACH(n, p->limit_count) p->limits[n].row->force = 0;
    EACH(n, p->limit_count) {
        Limit *limit = &p->limits[n];
        double reach = limit->slack - limit->gap + limit->centre / limit->multiplier;
        limit->row->force += limit->slope * barrier_weight(limit) * reach;
    }
    solve_rows(p);
    EACH(n, p->limit_count) {
        Limit *limit = &p->limits[n];
        double slack = limit->slack, multiplier = limit->multiplier;
        double reach = overstep(limit) + slack + limit->centre / multiplier;
        double next = barrier_weight(limit) * reach;
        limit->multiplier_change = next - multiplier;
        limit->slack_change = (limit->centre - slack * next) / multiplier;
        if (limit->slack_change < 0) share = MIN(share, -slack / limit->slack_change);
        if (next < multiplier) share = MIN(share, -multiplier / limit->multiplier_change);
    }
    return share;
}

static double duality_gap(const Problem *p, double share) {
    double sum = 0;
    EACH(n, p->limit_count) {
        const Limit *limit = &p->limits[n];
        double multiplier = limit->multiplier + share * limit->multiplier_change;
        sum += (limit->slack + share * limit->slack_change) * multiplier;
    }
    return sum;
}

static void start_inside(Problem *p, double centre) {
    EACH(n, p->limit_count) {
        Limit *limit = &p->limits[n];
        double gap = limit->gap, give = limit->compliance * centre;
        double root = sqrt(gap * gap + 4 * give); /* slack = gap + compliance * multiplier */
        limit->slack = !give ? MAX(gap, 0.1) : gap > 0 ? (gap + root) / 2 : 2 * give / (root - gap);
        limit->multiplier = centre / limit->slack;
        limit->slack_change = limit->multiplier_change = 0;
    }
}

static void interior_point(Problem *p, double limit_weight) {
    double burden = limit_weight * p->score.excess * p->score.excess / 2, infeasibility = 1;
    double enough = 1e-11 * p->score.cost + 1e-14 * burden + 1e-18;
    start_inside(p, (p->score.cost + burden + 1e-12) / sqrt(p->limit_count));
    EACH(iteration, MOST_INTERIOR_STEPS) {
        double gap = duality_gap(p, 0);
        release_rows(p);
        EACH(n, p->limit_count) {
            Limit *limit = &p->limits[n];
            limit->row->weight += limit->slope * limit->slope * barrier_weight(limit);
            limit->centre = 0;
        }
        factorise(p);
        double share = interior_direction(p);
        share = MIN(share, 1);
        if (!(gap > enough || infeasibility > 1e-6)) break;
        double ratio = duality_gap(p, share) / gap;
        double centre = MAX(ratio * ratio * ratio * gap, enough / 10) / p->limit_count;
        EACH(n, p->limit_count) {
            Limit *limit = &p->limits[n];
            limit->centre = centre - share * limit->slack_change * limit->multiplier_change;
        }
        share = 0.995 * interior_direction(p);
        share = MIN(share, 1);
        infeasibility *= 1 - share;
        EACH(n, p->limit_count) {
            Limit *limit = &p->limits[n];
            limit->slack += share * limit->slack_change;
            limit->multiplier += share * limit->multiplier_change;
        }
    }
    EACH(n, p->limit_count) p->limits[n].active = overstep(&p->limits[n]) > 0;
}

static void solve_qp(Problem *p, double limit_weight) {
    formulate(p, limit_weight);
    EACH(guess, MOST_GUESSES) if (try_active_limits(p)) return;
    if (p->limit_count) interior_point(p, limit_weight);
}
