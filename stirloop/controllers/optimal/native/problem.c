/* The problem and its working memory, all of which the caller allocates.

   These files are compiled as one, after the model's own functions and these sizes:
   NX states, NU manipulated inputs, NI inputs in all, NY outputs, NJ and NH nonzero slopes.

   A plan holds each input over a block of samples. Each block is one stage of the problem. */

#define NV (NX + NU) /* a stage's variables: its starting state, then its inputs */
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define NONE 1e300
#define IS_FINITE(value) ((value) > -NONE && (value) < NONE)
#define ABS(value) ((value) < 0 ? -(value) : (value))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* A linear function of the step, which adds weight value^2 / 2 + force value to the QP's cost. */
typedef struct {
    double value, weight, force;
    double target, reaction; /* if it is pinned: where, and the force that holds it there */
    double overstep; /* by which the last guess passed that limit */
    int pinned;
} Row;

/* slope * row->value <= gap. A soft limit gives way by compliance * multiplier. */
typedef struct {
    Row *row;
    double slope, gap, compliance;
    double slack, multiplier, slack_change, multiplier_change, centre;
    int active;
} Limit;

typedef struct {
    double trial[NY], state[NX];
    double course[NX]; /* the state under the plan that was remembered */
    double slopes[NY][NV]; /* of the outputs, to the stage's variables */
    Row rows[NY];
} Sample;

typedef struct {
    double point[NV], trial[NV], step[NV];
    double slopes[NX][NV]; /* of the next stage's state */
    double hessian[NV][NV], gradient[NV];
    Row levels[NU], moves[NU];
    /* The inputs' part of the Hessian and gradient of all that is to come, without those rows. */
    double curvature[NU][NV], slope[NU];
    double stiffness[NU], factor[NU][NU];
    double gain[NU][NV]; /* on the state, then on the inputs of the stage before */
    double feedforward[NU];
    double steering[NU][NV]; /* the gain of the plan that was remembered */
} Stage;

/* The model's rates at a point, and their slopes. */
typedef struct {
    double rate[NX], slopes[NJ + 1];
    double sum, fastest_squared, growth; /* of the slopes; and rough sizes of the poles */
} Local;

typedef struct {
    double x[NX], u[NI], slopes[NX][NV];
    double step; /* the next one to try */
    double accuracy;
    Local here, there;
    double end[NX], error[NX], base[NX], rates[5][NX];
    double end_slopes[NX][NV], rate_slopes[5][NX][NV];
    double matrix[NX][NX];
    int pivots[NX];
} Flow;

typedef struct {
    Flow flow;
    double to_go[NV][NV], product[NV][NV], hessian[NV][NV];
} Scratch;

/* Of a plan. Excesses over the output limits are in units of `limit_scales`. */
typedef struct {
    double cost, excess, peak;
} Score;

/* `Problem` in core.py has the same fields, in the same order. */
typedef struct {
    const double *state, *inputs, *parameters, *state_scales;
    const double *previous, *goal, *offset;
    const double *input_limits;  /* rows: lowest, highest, largest move */
    const double *output_limits; /* rows: lowest, highest */
    const double *weights, *move_weights, *spans, *limit_scales;
    double *plan, *outputs; /* a row for each sample */
    const int *blocks;
    Sample *samples;
    Stage *stages;
    Limit *limits;
    Scratch *scratch;
    double sample_time, accuracy, tolerance, kept, limit_weight;
    Score score;
    double penalty; /* on the excess, in the line search */
    double damping; /* on the change of the outputs, in the QP */
    int horizon, block_count, limit_count;
    int holds_first_move, is_linearised, knows_active_limits;
} Problem;

EXPORT int size_of(int kind) {
    int sizes[] = {sizeof(Problem), sizeof(Sample), sizeof(Stage), sizeof(Limit), sizeof(Scratch)};
    return sizes[kind];
}

static void copy(double *to, const double *from, int count) {
    EACH(i, count) to[i] = from[i];
}

static void clear(double *to, int count) {
    EACH(i, count) to[i] = 0;
}

/* to += factor * from, over a stage's variables. */
static void add(double *restrict to, double factor, const double *restrict from) {
    EACH(i, NV) to[i] += factor * from[i];
}

static double dot(const double *a, const double *b) {
    double sum = 0;
    EACH(i, NV) sum += a[i] * b[i];
    return sum;
}

/* The rate limit and then the range, as the loop applies them. */
static double admissible(const Problem *p, int input, double value, double before, double samples) {
    double low = p->input_limits[input], high = p->input_limits[NU + input];
    double most = samples * p->input_limits[2 * NU + input];
    value = MAX(MIN(value, before + most), before - most);
    return MAX(MIN(value, high), low);
}
