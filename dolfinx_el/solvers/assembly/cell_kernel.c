/* Integrals over cells. cell_kernel.py defines jets and tensors. */

enum { HOOP = JETS, ALL = 7 };              /* the jet that only a body of revolution has */
enum { ONE = 7, PROFILE = 8, FACTORS = 9 }; /* the factors that follow the wind's jets */
enum { PIOLA = 0, SCALE = 4, SLOPES = 5, MAP = 13 }; /* where the parts of a map start */

/* The work on one cell in each lane. */
typedef struct {
    const Form *form;
    Index points, terms;
    const double *weights;
    int16_t term[FACTORS * ALL * ALL];      /* the tensor's entries that are not zero */
    Index wind_jets, trial_jets, test_jets; /* how many of each those need: none, two or six */
    Index has_gradients;                    /* whether any of them is six */
    Index cells[LANES];
    Index is_curved;   /* in any lane. If not, `maps` has just one point */
    Register *maps[2]; /* [half][point][MAP] */
    Lanes *over_r;     /* [point], or NULL */
    Lanes *factors, *trial, *test;
} Batch;

/* Turn the first jets of û at the points into those of u = P û, in one half of the lanes. */
static inline void push_half(const Batch *batch, Index h, Index jets, Lanes *restrict u) {
    Index n = batch->points, is_curved = batch->is_curved;
    const Register *restrict map = batch->maps[h];
    for (Index q = 0; q < n; q++, u++, map += is_curved * MAP) {
        const Register *P = map + PIOLA;
        Register a = u[0].half[h], b = u[n].half[h]; /* û */
        Register d[2][2];                            /* of u_i, along reference axis k */
        for (Index i = 0; i < 2; i++) u[i * n].half[h] = P[2 * i] * a + P[2 * i + 1] * b;
        if (jets == VALUES) continue;
        for (Index i = 0; i < 2; i++)
            for (Index k = 0; k < 2; k++) {
                const Register *slopes = map + SLOPES + 4 * i + k;
                d[i][k] = P[2 * i] * u[(2 + k) * n].half[h] + P[2 * i + 1] * u[(4 + k) * n].half[h];
                if (is_curved) d[i][k] += slopes[0] * a + slopes[2] * b;
            }
        for (Index i = 0; i < 2; i++) { /* the inverse of J is the adjugate of P */
            u[(2 + 2 * i) * n].half[h] = d[i][0] * P[3] - d[i][1] * P[2];
            u[(3 + 2 * i) * n].half[h] = d[i][1] * P[0] - d[i][0] * P[1];
        }
    }
}

/* The transpose of `push_half`, with the rule's weights. */
static inline void pull_half(const Batch *batch, Index h, Index jets, Lanes *restrict v) {
    Index n = batch->points, is_curved = batch->is_curved;
    const Register *restrict map = batch->maps[h];
    for (Index q = 0; q < n; q++, v++, map += is_curved * MAP) {
        const Register *P = map + PIOLA;
        Register dx = batch->weights[q] * map[SCALE], values[2], d[2][2];
        for (Index j = 0; j < 2; j++) values[j] = P[j] * v[0].half[h] + P[2 + j] * v[n].half[h];
        if (jets == JETS) {
            for (Index i = 0; i < 2; i++) {
                Register along_x = v[(2 + 2 * i) * n].half[h], along_y = v[(3 + 2 * i) * n].half[h];
                d[i][0] = along_x * P[3] - along_y * P[1];
                d[i][1] = along_y * P[0] - along_x * P[2];
            }
            for (Index j = 0; j < 2; j++)
                for (Index k = 0; k < 2; k++) {
                    const Register *slopes = map + SLOPES + 2 * j + k;
                    v[(2 + 2 * j + k) * n].half[h] = dx * (P[j] * d[0][k] + P[2 + j] * d[1][k]);
                    if (is_curved) values[j] += slopes[0] * d[0][k] + slopes[4] * d[1][k];
                }
        }
        for (Index j = 0; j < 2; j++) v[j * n].half[h] = dx * values[j];
    }
}

/* Turn the first jets of a plane field w into those of w / (2πr), with the hoop strain. */
static inline void revolve_half(const Batch *batch, Index h, Index jets, Lanes *restrict u) {
    const double turn = 6.283185307179586;
    for (Index n = batch->points, q = 0; q < n; q++, u++) {
        Register over_r = batch->over_r[q].half[h], over_depth = over_r * (1 / turn);
        for (Index i = 0; i < jets; i++) u[i * n].half[h] *= over_depth;
        if (jets == VALUES) continue;
        for (Index i = 0; i < 2; i++) u[(3 + 2 * i) * n].half[h] -= over_r * u[i * n].half[h];
        u[HOOP * n].half[h] = over_r * u[n].half[h];
    }
}

/* The transpose of `revolve_half`, times 2πr. That leaves the factors of the gradient alone. */
static inline void unrevolve_half(const Batch *batch, Index h, Lanes *restrict v) {
    for (Index n = batch->points, q = 0; q < n; q++, v++) {
        Register over_r = batch->over_r[q].half[h];
        v[0].half[h] -= over_r * v[3 * n].half[h];
        v[n].half[h] += over_r * (v[HOOP * n].half[h] - v[5 * n].half[h]);
    }
}

static void push_forward(const Batch *batch, Index jets, Lanes *u) {
    for (Index h = 0; h < 2; h++) push_half(batch, h, jets, u);
    for (Index h = 0; h < 2 && batch->over_r; h++) revolve_half(batch, h, jets, u);
}

/* How many jets `push_forward` makes of some reference jets. */
static Index physical(const Batch *batch, Index jets) {
    return jets == JETS && batch->over_r ? ALL : jets;
}

/* From the jets in `trial`, give `test` the factors of the test function's reference jets. */
static void apply(const Batch *batch) {
    Index n = batch->points, jets = physical(batch, batch->test_jets);
    for (Index i = 0; i < jets * n; i++) batch->test[i] = uniform(0);
    for (Index t = 0; t < batch->terms; t++) {
        Index entry = batch->term[t];
        double coefficient = batch->form->tensor[entry];
        const Lanes *w = batch->factors + entry / (ALL * ALL) * n;
        const Lanes *u = batch->trial + entry / ALL % ALL * n;
        Lanes *v = batch->test + entry % ALL * n;
        for (Index q = 0; q < n; q++)
            for (Index h = 0; h < 2; h++) v[q].half[h] += coefficient * w[q].half[h] * u[q].half[h];
    }
    for (Index h = 0; h < 2 && jets == ALL; h++) unrevolve_half(batch, h, batch->test);
    for (Index h = 0; h < 2; h++) pull_half(batch, h, batch->test_jets, batch->test);
}

/* Copy the batch's rows of an array [cell][point] into the lanes. */
static void gather(const Batch *batch, const double *values, Lanes *lanes) {
    for (Index n = batch->points, lane = 0; lane < LANES; lane++)
        for (Index q = 0; q < n; q++) lanes[q].lane[lane] = values[batch->cells[lane] * n + q];
}

/* Load the next cells' maps, profile and radii. */
static void load(Batch *batch, const int32_t *cells, Index count) {
    const Rule *rule = batch->form->rule;
    const double *profile = batch->form->profile;
    Index n = batch->points, first[LANES], is_curved[LANES];
    fill_lanes(cells, count, batch->cells);
    batch->is_curved = 0;
    for (Index lane = 0; lane < LANES; lane++) {
        const int64_t *rows = rule->starts + batch->cells[lane];
        first[lane] = rows[0];
        batch->is_curved |= is_curved[lane] = rows[1] - rows[0] > 1;
    }
    for (Index h = 0; h < 2; h++)
        for (Index q = 0; q < (batch->is_curved ? n : 1); q++) {
            const double *rows[WIDTH];
            for (Index k = 0, lane = h * WIDTH; k < WIDTH; k++, lane++)
                rows[k] = rule->maps + MAP * (first[lane] + q * is_curved[lane]);
            for (Index i = 0; i < (batch->is_curved && batch->has_gradients ? MAP : SLOPES); i++) {
                Register part = {0}; /* which is quicker to store whole */
                for (Index k = 0; k < WIDTH; k++) part[k] = rows[k][i];
                batch->maps[h][MAP * q + i] = part;
            }
        }
    if (profile) gather(batch, profile, batch->factors + PROFILE * n);
    if (rule->over_r) gather(batch, rule->over_r, batch->over_r);
}

/* Give the first jets of a function at the points. */
static void evaluate(const Batch *batch, const double *function, Index jets, Lanes *u) {
    tabulate(batch->form->rule, batch->cells, function, jets, u);
    push_forward(batch, jets, u);
}

/* How many jets to evaluate, so as to have one more besides those needed so far. */
static Index jets_for(Index jet, Index so_far) {
    return jet >= VALUES || so_far == JETS ? JETS : VALUES;
}

enum { ROOM = MAP + FACTORS + 2 * ALL + 1 }; /* that a batch needs for each point */

/* List the form's terms, and lay the arrays out in a workspace. */
static void prepare(Batch *batch, const Form *form, Lanes *workspace) {
    Index n = form->rule->points;
    *batch = (Batch){form, n, 0, form->rule->weights, .trial_jets = VALUES, .test_jets = VALUES};
    for (Index entry = 0; entry < FACTORS * ALL * ALL; entry++) {
        Index factor = entry / (ALL * ALL), trial = entry / ALL % ALL, test = entry % ALL;
        Index has_hoop = factor == HOOP || trial == HOOP || test == HOOP;
        if (form->tensor[entry] == 0 || (has_hoop && !form->rule->over_r)) continue;
        batch->term[batch->terms++] = entry;
        if (factor < ALL) batch->wind_jets = jets_for(factor, batch->wind_jets);
        batch->trial_jets = jets_for(trial, batch->trial_jets);
        batch->test_jets = jets_for(test, batch->test_jets);
    }
    batch->has_gradients = batch->wind_jets + batch->trial_jets + batch->test_jets > 3 * VALUES;
    batch->over_r = form->rule->over_r ? workspace : NULL;
    batch->test = workspace + n;
    batch->trial = batch->test + ALL * n;
    batch->factors = batch->trial + ALL * n;
    batch->maps[0] = (Register *)(batch->factors + FACTORS * n);
    batch->maps[1] = batch->maps[0] + MAP * n;
    for (Index i = ONE * n; i < FACTORS * n; i++) batch->factors[i] = uniform(1);
}

void add_action(const Form *form, const double *u, double *result) {
    const int32_t *cells = form->rule->order;
    Batch batch;
    Lanes workspace[ROOM * form->rule->points];
    prepare(&batch, form, workspace);
    Index wind_size = physical(&batch, batch.wind_jets) * batch.points * sizeof(Lanes);
    for (Index count = form->rule->cells; count > 0; cells += LANES, count -= LANES) {
        load(&batch, cells, count);
        evaluate(&batch, u, batch.trial_jets, batch.trial);
        if (u == form->wind && batch.wind_jets <= batch.trial_jets)
            memcpy(batch.factors, batch.trial, wind_size);
        else if (batch.wind_jets)
            evaluate(&batch, form->wind, batch.wind_jets, batch.factors);
        apply(&batch);
        add_moments(form->rule, batch.cells, count, batch.test_jets, batch.test, result);
    }
}

/* For a form of constants on straight cells, find the tensor on the reference jets. */
static void pull_back_tensor(const Batch *batch, Lanes *tensor) {
    double weight = 1;
    Lanes factors[FACTORS] = {[ONE] = uniform(1), [PROFILE] = uniform(1)};
    Batch at_point = *batch;
    at_point.points = 1, at_point.weights = &weight, at_point.factors = factors;
    for (Index j = 0; j < JETS; j++) {
        for (Index i = 0; i < JETS; i++) {
            batch->trial[i] = uniform(i == j);
            tensor[j * JETS + i] = uniform(0);
        }
        at_point.test = tensor + j * JETS;
        push_forward(&at_point, JETS, batch->trial);
        apply(&at_point);
    }
}

/* Give column j of that form's matrix from the reference integrals, by whole panels. */
static void contract(const Rule *rule, const Lanes *tensor, Index j, Index size, Lanes *column) {
    Index padded = rule->dofs + ROWS;
    const double *products = rule->products + j * JETS * JETS * padded;
    for (; size > 0; size -= ROWS, products += ROWS, column += ROWS) {
        Register sums[2 * ROWS] = {{0}};
        for (Index k = 0; k < JETS * JETS; k++)
#pragma GCC unroll 8
            for (Index i = 0; i < 2 * ROWS; i++)
                sums[i] += products[k * padded + i / 2] * tensor[k].half[i % 2];
#pragma GCC unroll 8
        for (Index i = 0; i < 2 * ROWS; i++) column[i / 2].half[i % 2] = sums[i];
    }
}

void add_matrices(const Form *form, Index size, double *result) {
    const Rule *rule = form->rule;
    const int32_t *cells = rule->order;
    Batch batch;
    Lanes workspace[ROOM * rule->points], tensor[JETS * JETS], column[rule->dofs + ROWS];
    prepare(&batch, form, workspace);
    for (Index count = form->rule->cells; count > 0; cells += LANES, count -= LANES) {
        load(&batch, cells, count);
        Index is_constant = !(batch.is_curved || batch.over_r || batch.wind_jets || form->profile);
        if (is_constant) pull_back_tensor(&batch, tensor);
        if (batch.wind_jets) evaluate(&batch, form->wind, batch.wind_jets, batch.factors);
        for (Index j = 0; j < size; j++) {
            if (is_constant) {
                contract(rule, tensor, j, size, column);
            } else {
                const double *jets = rule->basis + j * JETS * rule->points;
                for (Index i = 0; i < batch.trial_jets * rule->points; i++)
                    batch.trial[i] = uniform(jets[i]);
                push_forward(&batch, batch.trial_jets, batch.trial);
                apply(&batch);
                test_with_basis(rule, batch.test_jets, batch.test, size, column);
            }
            for (Index lane = 0; lane < LANES && lane < count; lane++) {
                const int8_t *signs = rule->signs + batch.cells[lane] * rule->dofs;
                double *entries = result + (batch.cells[lane] * size + j) * size;
                for (Index i = 0; i < size; i++)
                    entries[i] += signs[i] * signs[j] * column[i].lane[lane];
            }
        }
    }
}
