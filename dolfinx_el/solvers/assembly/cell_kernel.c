/* Integrals over cells. cell_kernel.py defines jets and tensors. */

enum { ONE = 6, PROFILE = 7, FACTORS = 8 }; /* the factors that follow the wind's jets */
enum { PIOLA = 0, SLOPES = 4, SCALE = 12, MAP = 13 }; /* where the parts of a map start */

/* The work on one cell in each lane. */
typedef struct {
    const Rule *rule;
    const Form *form;
    Index terms;
    int16_t term[FACTORS * JETS * JETS];    /* the tensor's entries that are not zero */
    Index wind_jets, trial_jets, test_jets; /* how many of each those need: none, two or six */
    Index cells[LANES];
    Index is_curved; /* in any lane. If not, `maps` has just one point */
    Lanes *maps, *dofs, *factors, *trial, *test;
} Batch;

/* From the reference coefficients in `dofs` to the first jets of u = P û at the points. */
static void evaluate(const Batch *batch, Index jets, Lanes *u) {
    Index n = batch->rule->points;
    tabulate(batch->rule, batch->dofs, jets, u);
    for (Index q = 0; q < n; q++, u++) {
        const Lanes *map = batch->maps + batch->is_curved * MAP * q, *P = map + PIOLA;
        Lanes a = u[0], b = u[n]; /* û */
        Lanes d[2][2];            /* the derivative of u_i along reference axis k */
        for (Index i = 0; i < 2; i++) u[i * n] = P[2 * i] * a + P[2 * i + 1] * b;
        if (jets == VALUES) continue;
        for (Index i = 0; i < 2; i++)
            for (Index k = 0; k < 2; k++) {
                const Lanes *slopes = map + SLOPES + 4 * i + k;
                d[i][k] = P[2 * i] * u[(2 + k) * n] + P[2 * i + 1] * u[(4 + k) * n];
                if (batch->is_curved) d[i][k] += slopes[0] * a + slopes[2] * b;
            }
        for (Index i = 0; i < 2; i++) { /* the inverse of J is the adjugate of P */
            u[(2 + 2 * i) * n] = d[i][0] * P[3] - d[i][1] * P[2];
            u[(3 + 2 * i) * n] = d[i][1] * P[0] - d[i][0] * P[1];
        }
    }
}

/* The transpose of `evaluate`, with the rule's weights: from `test` to `size` of the `dofs`. */
static void integrate(const Batch *batch, Index size) {
    const Rule *rule = batch->rule;
    Index n = rule->points;
    Lanes *v = batch->test;
    for (Index q = 0; q < n; q++, v++) {
        const Lanes *map = batch->maps + batch->is_curved * MAP * q, *P = map + PIOLA;
        Lanes dx = rule->weights[q] * map[SCALE], values[2], d[2][2];
        for (Index j = 0; j < 2; j++) values[j] = P[j] * v[0] + P[2 + j] * v[n];
        if (batch->test_jets == JETS) {
            for (Index i = 0; i < 2; i++) {
                d[i][0] = v[(2 + 2 * i) * n] * P[3] - v[(3 + 2 * i) * n] * P[1];
                d[i][1] = v[(3 + 2 * i) * n] * P[0] - v[(2 + 2 * i) * n] * P[2];
            }
            for (Index j = 0; j < 2; j++)
                for (Index k = 0; k < 2; k++) {
                    const Lanes *slopes = map + SLOPES + 2 * j + k;
                    v[(2 + 2 * j + k) * n] = dx * (P[j] * d[0][k] + P[2 + j] * d[1][k]);
                    if (batch->is_curved) values[j] += slopes[0] * d[0][k] + slopes[4] * d[1][k];
                }
        }
        for (Index j = 0; j < 2; j++) v[j * n] = dx * values[j];
    }
    multiply(rule->table, rule->stride, 1, size, 0, batch->test_jets * n, batch->test, batch->dofs);
}

/* Replace the trial function in `dofs` by the form's values on `size` test functions. */
static void apply(const Batch *batch, Index size) {
    Index n = batch->rule->points;
    evaluate(batch, batch->trial_jets, batch->trial);
    for (Index i = 0; i < batch->test_jets * n; i++) batch->test[i] = (Lanes){0};
    for (Index t = 0; t < batch->terms; t++) {
        Index entry = batch->term[t];
        double coefficient = batch->form->tensor[entry];
        const Lanes *w = batch->factors + entry / (JETS * JETS) * n;
        const Lanes *u = batch->trial + entry / JETS % JETS * n;
        Lanes *v = batch->test + entry % JETS * n;
        for (Index q = 0; q < n; q++) v[q] += coefficient * w[q] * u[q];
    }
    integrate(batch, size);
}

/* Load the next cells' maps and factors. */
static void load(Batch *batch, const int32_t *cells, Index count) {
    const Rule *rule = batch->rule;
    const double *profile = batch->form->profile;
    Index n = rule->points, is_curved[LANES];
    fill_lanes(cells, count, batch->cells);
    batch->is_curved = 0;
    for (Index lane = 0; lane < LANES; lane++) {
        Index cell = batch->cells[lane];
        batch->is_curved |= is_curved[lane] = rule->starts[cell + 1] - rule->starts[cell] > 1;
    }
    if (batch->wind_jets) gather(rule, batch->cells, batch->form->wind, batch->dofs);
    for (Index lane = 0; lane < LANES; lane++) {
        const double *maps = rule->maps + MAP * rule->starts[batch->cells[lane]];
        for (Index q = 0; q < (batch->is_curved ? n : 1); q++, maps += MAP * is_curved[lane])
            for (Index i = 0; i < MAP; i++) batch->maps[MAP * q + i][lane] = maps[i];
    }
    if (batch->wind_jets) evaluate(batch, batch->wind_jets, batch->factors);
    for (Index q = 0; q < n; q++) {
        batch->factors[ONE * n + q] = batch->factors[PROFILE * n + q] = (Lanes){0} + 1;
        for (Index lane = 0; lane < LANES && profile; lane++)
            batch->factors[PROFILE * n + q][lane] = profile[batch->cells[lane] * n + q];
    }
}

/* How many jets to evaluate, so as to have one more besides those needed so far. */
static Index jets_for(Index jet, Index so_far) {
    return jet >= VALUES || so_far == JETS ? JETS : VALUES;
}

/* The size of a batch's arrays, with a BLOCK to spare after each that `multiply` writes to. */
static Index room_for(const Rule *rule) {
    return (MAP + FACTORS + 2 * JETS) * rule->points + rule->dofs + 3 * BLOCK;
}

/* List the form's terms, and lay the arrays out in a workspace of `room_for` the rule. */
static void prepare(Batch *batch, const Rule *rule, const Form *form, Lanes *workspace) {
    *batch = (Batch){.rule = rule, .form = form, .trial_jets = VALUES, .test_jets = VALUES};
    for (Index entry = 0; entry < FACTORS * JETS * JETS; entry++) {
        if (form->tensor[entry] == 0) continue;
        Index factor = entry / (JETS * JETS);
        batch->term[batch->terms++] = entry;
        if (factor < JETS) batch->wind_jets = jets_for(factor, batch->wind_jets);
        batch->trial_jets = jets_for(entry / JETS % JETS, batch->trial_jets);
        batch->test_jets = jets_for(entry % JETS, batch->test_jets);
    }
    batch->maps = workspace;
    batch->test = batch->maps + MAP * rule->points;
    batch->trial = batch->test + JETS * rule->points;
    batch->factors = batch->trial + JETS * rule->points + BLOCK;
    batch->dofs = batch->factors + FACTORS * rule->points + BLOCK;
}

void add_action(const Rule *rule, const Form *form, const int32_t *cells, Index count,
                const double *u, double *result) {
    Batch batch;
    Lanes workspace[room_for(rule)];
    prepare(&batch, rule, form, workspace);
    for (; count > 0; cells += LANES, count -= LANES) {
        load(&batch, cells, count);
        gather(rule, batch.cells, u, batch.dofs);
        apply(&batch, rule->dofs);
        scatter(rule, batch.cells, count, batch.dofs, result);
    }
}

/* For a form of constants on straight cells, find the tensor on the reference jets. It is the
 * matrix of a rule that has one point, and the six unit jets for its basis. */
static void pull_back(const Batch *batch, Lanes *tensor) {
    double weight = 1, identity[BLOCK * BLOCK] = {0};
    for (Index i = 0; i < JETS; i++) identity[i * BLOCK + i] = 1;
    Rule rule = {.dofs = JETS, .points = 1, .stride = BLOCK, .weights = &weight, .table = identity};
    Lanes factors[FACTORS] = {[ONE] = (Lanes){0} + 1, [PROFILE] = (Lanes){0} + 1};
    Batch at_point = *batch;
    at_point.rule = &rule, at_point.factors = factors;
    for (Index j = 0; j < JETS; j++) {
        for (Index i = 0; i < JETS; i++) batch->dofs[i] = (Lanes){0} + (double)(i == j);
        apply(&at_point, JETS);
        for (Index i = 0; i < JETS; i++) tensor[j * JETS + i] = batch->dofs[i];
    }
}

void add_matrices(const Rule *rule, const Form *form, const int32_t *cells, Index count,
                  Index size, double *result) {
    Batch batch;
    Lanes workspace[room_for(rule)], tensor[JETS * JETS];
    Index padded = rule->dofs + BLOCK;
    prepare(&batch, rule, form, workspace);
    for (; count > 0; cells += LANES, count -= LANES) {
        load(&batch, cells, count);
        Index is_constant = !(batch.is_curved || batch.wind_jets || form->profile);
        if (is_constant) pull_back(&batch, tensor);
        for (Index j = 0; j < size; j++) {
            if (is_constant) { /* the reference integrals are known, so no quadrature is needed */
                const double *products = rule->products + j * JETS * JETS * padded;
                multiply(products, 1, padded, size, 0, JETS * JETS, tensor, batch.dofs);
            } else {
                for (Index i = 0; i < rule->dofs; i++)
                    batch.dofs[i] = (Lanes){0} + (double)(i == j);
                apply(&batch, size);
            }
            for (Index lane = 0; lane < LANES && lane < count; lane++) {
                const int8_t *signs = rule->signs + batch.cells[lane] * rule->dofs;
                double *column = result + (batch.cells[lane] * size + j) * size;
                for (Index i = 0; i < size; i++)
                    column[i] += signs[i] * signs[j] * batch.dofs[i][lane];
            }
        }
    }
}
