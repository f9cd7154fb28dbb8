/* What combination.py may call. */

/* Set `result` to the sum of `count` vectors of some size, each times its weight. */
void combine(int64_t count, const double *weights, const double **vectors, int64_t size,
             double *result);
