/* What the kernels share. Each lane of the processor's vector registers works on a cell of its own,
 * so their code reads as if for one cell. Jets are stored as [jet][point]. */

#if defined(LANES) /* by a flag: any power of two is right on any processor, if slower */
#elif defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef int64_t Index;

enum { VALUES = 2, JETS = 6 }; /* a velocity's jets: without, and with its gradient */
enum { BLOCK = 8 }; /* sums that are formed at once, to hide the latency of each */

/* y_i = the sum over first <= j < last of A_ij x_j. This may write BLOCK - 1 entries too many. */
static inline void multiply(const double *A, Index i_step, Index j_step, Index rows, Index first,
                            Index last, const Lanes *x, Lanes *y) {
    for (Index i = 0; i < rows; i += BLOCK) {
        Lanes sums[BLOCK] = {{0}};
        for (Index j = first; j < last; j++)
#pragma GCC unroll 8
            for (Index b = 0; b < BLOCK; b++) sums[b] += A[(i + b) * i_step + j * j_step] * x[j];
#pragma GCC unroll 8
        for (Index b = 0; b < BLOCK; b++) y[i + b] = sums[b];
    }
}

static inline Index is_zero(Lanes x) {
    for (Index lane = 0; lane < LANES; lane++)
        if (x[lane] != 0) return 0;
    return 1;
}

/* From the reference coefficients in `dofs` to the first reference jets at the points. */
static void tabulate(const Rule *rule, const Lanes *dofs, Index jets, Lanes *u) {
    Index first = 0, last = rule->dofs;
    /* Skip zeros at either end: a divergence-free field's last DOFs, or most of a unit vector. */
    while (first < last && is_zero(dofs[last - 1])) last--;
    while (first < last && is_zero(dofs[first])) first++;
    multiply(rule->table, 1, rule->stride, jets * rule->points, first, last, dofs, u);
}

/* Give each lane one of the next cells. Lanes that are left over repeat the last. */
static void fill_lanes(const int32_t *cells, Index count, Index *batch) {
    for (Index lane = 0; lane < LANES; lane++) batch[lane] = cells[lane < count ? lane : count - 1];
}

/* Put a function's reference coefficients in the lanes' cells into `dofs`. */
static void gather(const Rule *rule, const Index *cells, const double *u, Lanes *dofs) {
    for (Index lane = 0; lane < LANES; lane++)
        for (Index i = 0, entry = cells[lane] * rule->dofs; i < rule->dofs; i++, entry++)
            dofs[i][lane] = rule->signs[entry] * u[rule->cell_dofs[entry]];
}

/* The transpose of `gather`, for the first `count` lanes. */
static void scatter(const Rule *rule, const Index *cells, Index count, const Lanes *dofs,
                    double *result) {
    for (Index lane = 0; lane < LANES && lane < count; lane++)
        for (Index i = 0, entry = cells[lane] * rule->dofs; i < rule->dofs; i++, entry++)
            result[rule->cell_dofs[entry]] += rule->signs[entry] * dofs[i][lane];
}
