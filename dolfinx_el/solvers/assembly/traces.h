/* What traces.py may call. */

/* The direction of a trace at each of a rule's points, which lie on the cells' sides. */
typedef struct {
    const Rule *rule;
    int64_t stride;           /* of `directions` */
    const int64_t *offsets;   /* [point]: where its two components lie among a cell's */
    const double *directions; /* [cell][component of any of its directions] */
} Sides;

/* Add the trace of u at each [cell][point] to that point's slot of `sums`. If `slots` is NULL, each
 * point has its own. */
void add_traces(const Sides *sides, const int32_t *slots, const double *u, double *sums);

/* Add to `result` the test functions' traces times the weights, and times the points' slots of
 * `sums` unless `slots` is NULL. */
void add_tested(const Sides *sides, const int32_t *slots, const double *weights,
                const double *sums, double *result);
