/* Traces along the sides of cells, which traces.py defines. */

void add_traces(const Sides *sides, const int32_t *slots, const double *u, double *sums) {
    const int32_t *cells = sides->rule->order;
    Index n = sides->rule->points, batch[LANES];
    Lanes values[VALUES * n];
    for (Index count = sides->rule->cells; count > 0; cells += LANES, count -= LANES) {
        fill_lanes(cells, count, batch);
        tabulate(sides->rule, batch, u, VALUES, values);
        for (Index lane = 0; lane < LANES && lane < count; lane++) {
            const double *d = sides->directions + batch[lane] * sides->stride;
            for (Index q = 0, p = batch[lane] * n; q < n; q++, p++) {
                const double *at = d + sides->offsets[q];
                double trace = at[0] * values[q].lane[lane] + at[1] * values[n + q].lane[lane];
                sums[slots ? slots[p] : p] += trace;
            }
        }
    }
}

void add_tested(const Sides *sides, const int32_t *slots, const double *weights,
                const double *sums, double *result) {
    const int32_t *cells = sides->rule->order;
    Index n = sides->rule->points, batch[LANES];
    Lanes values[VALUES * n];
    for (Index count = sides->rule->cells; count > 0; cells += LANES, count -= LANES) {
        fill_lanes(cells, count, batch);
        for (Index lane = 0; lane < LANES; lane++) {
            const double *d = sides->directions + batch[lane] * sides->stride;
            for (Index q = 0, p = batch[lane] * n; q < n; q++, p++) {
                double value = slots ? weights[p] * sums[slots[p]] : weights[p];
                values[q].lane[lane] = value * d[sides->offsets[q]];
                values[n + q].lane[lane] = value * d[sides->offsets[q] + 1];
            }
        }
        add_moments(sides->rule, batch, count, VALUES, values, result);
    }
}
