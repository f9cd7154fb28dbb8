/* Linear combinations. Even the last few entries fill whole registers, to be rounded alike. */

static inline void combine_lanes(Index count, const double *weights, const double **vectors,
                                 Index first, Index lanes, double *result) {
    Lanes sum = uniform(0), x = sum;
    for (Index k = 0; k < count; k++) {
        for (Index lane = 0; lane < lanes; lane++) x.lane[lane] = vectors[k][first + lane];
        for (Index h = 0; h < 2; h++) sum.half[h] += weights[k] * x.half[h];
    }
    for (Index lane = 0; lane < lanes; lane++) result[first + lane] = sum.lane[lane];
}

void combine(Index count, const double *weights, const double **vectors, Index size,
             double *result) {
    Index first = 0;
    for (; first + LANES <= size; first += LANES)
        combine_lanes(count, weights, vectors, first, LANES, result);
    combine_lanes(count, weights, vectors, first, size - first, result);
}
