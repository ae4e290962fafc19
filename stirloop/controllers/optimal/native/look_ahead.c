/* How far the outputs pass their limits under given inputs, long after the horizon has ended. */

/* The horizon keeps the limits at the samples. In between, this much more is allowed. */
#define BETWEEN_SAMPLES 3e-3
/* An ignition takes many steps, and neither its exact height nor what follows it matters. */
#define FAR_BEYOND 0.1
#define ROUGH_ACCURACY 0.1
/* For an output that is still on its way to the limit where the solution ends. */
#define UNKNOWN 5e-3

typedef struct {
    double value[NY], rate[NY];
} Trend;

static Trend trend(Problem *p) {
    Flow *f = &p->scratch->flow;
    Trend now;
    double slopes[NH + 1];
    const double *arguments[] = {f->x, f->u, p->parameters};
    double *results[] = {now.value, slopes};
    model_outputs(arguments, results, 0, 0, 0);
    clear(now.rate, NY);
    EACH(n, NH) if (OUTPUT_COLUMNS[n] < NX) {
        now.rate[OUTPUT_ROWS[n]] += slopes[n] * f->here.rate[OUTPUT_COLUMNS[n]];
    }
    return now;
}

/* Over a step of length h. Where the output turns, its crest lies between those of a parabola from
   either end, but near the lower one if a stiff mode has made the first rate far too steep. */
static void note_peaks(const Problem *p, const Trend *start, const Trend *end, double h,
                       int ends_sample, double *peaks) {
    EACH(side, 2) EACH(o, NY) {
        double scale = (side ? 1 : -1) / p->limit_scales[o], *peak = &peaks[side * NY + o];
        double rise = scale * start->rate[o], fall = -scale * end->rate[o];
        double last = beyond(p, o, side, end->value[o]), crest = last;
        if (rise > 0 && fall > 0) {
            double bend = h / (2 * (rise + fall));
            double first = beyond(p, o, side, start->value[o]), highest = MAX(first, last);
            double early = first + rise * rise * bend, late = last + fall * fall * bend;
            crest = MIN((early + late) / 2, 2 * MIN(early, late) - highest);
        }
        if (crest - BETWEEN_SAMPLES > *peak) *peak = crest - BETWEEN_SAMPLES;
        if (ends_sample && last > *peak) *peak = last;
    }
}

/* Follows `lead` for some samples, then moves to the inputs `target` and holds them until `reach`.
   After the first sample, it uses only the share `haste` of the rate limits.

   `peaks` gets the highest excess on each side of each output. It stops early once that of
   `watched` is above `bar`, and where the model's solution ends, as that of a tank run dry does. */
EXPORT void look_ahead(Problem *p, const double *lead, int followed, const double *target,
                       double haste, int reach, double *peaks, int watched, double bar) {
    double inputs[NU], before[NU];
    int output = watched % NY, side = watched / NY;
    copy(before, p->previous, NU);
    EACH(n, 2 * NY) peaks[n] = -NONE;
    begin_flow(p);
    for (int k = 0, count; k < reach; k += count) {
        int is_held = k >= followed && k > 0;
        EACH(i, NU) is_held &= admissible(p, i, target[i], before[i], NONE / 1e100) == before[i];
        count = k < followed ? 1 : MIN(1 + (is_held ? k / 2 : k / 16), reach - k);
        EACH(i, NU) {
            double wanted = k < followed ? lead[k * NU + i] : target[i], pace = k ? haste : 1;
            inputs[i] = admissible(p, i, wanted, before[i], pace * (count + 1) / 2);
            before[i] = admissible(p, i, wanted, before[i], pace * count);
        }
        apply(p, inputs);
        Trend start = trend(p);
        double interval = count * p->sample_time, left = interval;
        for (int taken = 0; left > 0; taken++) {
            Flow *f = &p->scratch->flow;
            double had = left;
            int is_allowed = allow_step(p, taken);
            if (peaks[watched] > FAR_BEYOND) f->accuracy = MAX(f->accuracy, ROUGH_ACCURACY);
            if (!is_allowed || !take_step(p, interval, &left, 0)) {
                int is_nearing = (side ? 1 : -1) * start.rate[output] > 0;
                if (is_nearing) peaks[watched] = MAX(peaks[watched], UNKNOWN);
                return;
            }
            Trend end = trend(p);
            note_peaks(p, &start, &end, had - left, left == 0, peaks);
            if (peaks[watched] > bar) return;
            int has_crested = beyond(p, output, side, end.value[output]) < 0.9 * peaks[watched];
            if (peaks[watched] > FAR_BEYOND && has_crested) return;
            start = end;
        }
    }
}
