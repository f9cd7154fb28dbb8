/* Traces along the sides of cells, which traces.py defines. */

void add_traces(const Rule *rule, const Sides *sides, const int32_t *cells, Index count,
                const int32_t *slots, const double *u, double *sums) {
    Index n = rule->points, batch[LANES];
    Lanes dofs[rule->dofs], values[VALUES * n + BLOCK];
    for (; count > 0; cells += LANES, count -= LANES) {
        fill_lanes(cells, count, batch);
        gather(rule, batch, u, dofs);
        tabulate(rule, dofs, VALUES, values);
        for (Index lane = 0; lane < LANES && lane < count; lane++) {
            const double *d = sides->directions + batch[lane] * sides->stride;
            for (Index q = 0, p = batch[lane] * n; q < n; q++, p++) {
                const double *at = d + sides->offsets[q];
                double trace = at[0] * values[q][lane] + at[1] * values[n + q][lane];
                sums[slots ? slots[p] : p] += trace;
            }
        }
    }
}

void add_tested(const Rule *rule, const Sides *sides, const int32_t *cells, Index count,
                const int32_t *slots, const double *weights, const double *sums, double *result) {
    Index n = rule->points, batch[LANES];
    Lanes dofs[rule->dofs + BLOCK], values[VALUES * n];
    for (; count > 0; cells += LANES, count -= LANES) {
        fill_lanes(cells, count, batch);
        for (Index lane = 0; lane < LANES; lane++) {
            const double *d = sides->directions + batch[lane] * sides->stride;
            for (Index q = 0, p = batch[lane] * n; q < n; q++, p++) {
                double value = slots ? weights[p] * sums[slots[p]] : weights[p];
                values[q][lane] = value * d[sides->offsets[q]];
                values[n + q][lane] = value * d[sides->offsets[q] + 1];
            }
        }
        multiply(rule->table, rule->stride, 1, rule->dofs, 0, VALUES * n, values, dofs);
        scatter(rule, batch, count, dofs, result);
    }
}
