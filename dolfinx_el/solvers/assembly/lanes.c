/* What the kernels share. Each lane of the processor's vector registers works on a cell of its own,
 * so their code reads as if for one cell. Jets are stored as [jet][point]. */

#if defined(WIDTH) /* by a flag: any power of two is right on any processor, if slower */
#elif defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double Register __attribute__((vector_size(WIDTH * sizeof(double))));
typedef int64_t Index;

/* A number for each cell of a batch. With two registers, each entry of a table serves twice. */
enum { LANES = 2 * WIDTH };
typedef union {
    Register half[2];
    double lane[LANES];
} Lanes;

enum { VALUES = 2, JETS = 6 }; /* a velocity's jets: without, and with its gradient */
enum { ROWS = 4 };             /* of a panel. Their eight sums hide the latency of each */

static inline Lanes uniform(double value) {
    return (Lanes){{value - (Register){0}, value - (Register){0}}};
}

/* Set y to the first rows and columns of a matrix times x. The matrix has `width` columns, and is
 * stored as [panel][column][ROWS]. */
static void multiply(const double *matrix, Index width, Index rows, Index columns, const Lanes *x,
                     Lanes *y) {
    for (; rows > 0; rows -= ROWS, matrix += width * ROWS, y += ROWS) {
        Register sums[2 * ROWS] = {{0}};
        for (Index k = 0; k < columns; k++)
#pragma GCC unroll 8
            for (Index i = 0; i < 2 * ROWS; i++)
                sums[i] += matrix[k * ROWS + i / 2] * x[k].half[i % 2];
#pragma GCC unroll 8
        for (Index i = 0; i < 2 * ROWS; i++)
            if (i / 2 < rows) y[i / 2].half[i % 2] = sums[i];
    }
}

/* Test some jets at the points with the first `size` functions of the reference basis. */
static void test_with_basis(const Rule *rule, Index jets, const Lanes *y, Index size, Lanes *sums) {
    multiply(rule->transposed, rule->jets * rule->points, size, jets * rule->points, y, sums);
}

/* Give each lane one of the next cells. Lanes that are left over repeat the last. */
static void fill_lanes(const int32_t *cells, Index count, Index *batch) {
    for (Index lane = 0; lane < LANES; lane++) batch[lane] = cells[lane < count ? lane : count - 1];
}

/* Give a function's first reference jets at the points of the lanes' cells. */
static void tabulate(const Rule *rule, const Index *cells, const double *u, Index jets, Lanes *y) {
    Lanes dofs[rule->dofs];
    Index has_rest = 0;
    for (Index lane = 0; lane < LANES; lane++) {
        const int32_t *numbers = rule->cell_dofs + cells[lane] * rule->dofs;
        for (Index i = rule->leading; i < rule->dofs; i++) has_rest |= u[numbers[i]] != 0;
    }
    Index size = has_rest ? rule->dofs : rule->leading;
    for (Index lane = 0; lane < LANES; lane++)
        for (Index i = 0, entry = cells[lane] * rule->dofs; i < size; i++, entry++)
            dofs[i].lane[lane] = rule->signs[entry] * u[rule->cell_dofs[entry]];
    multiply(rule->table, rule->dofs, jets * rule->points, size, dofs, y);
}

/* The transpose of `tabulate`, for the first `count` lanes. */
static void add_moments(const Rule *rule, const Index *cells, Index count, Index jets,
                        const Lanes *y, double *result) {
    Lanes dofs[rule->dofs];
    test_with_basis(rule, jets, y, rule->dofs, dofs);
    for (Index lane = 0; lane < LANES && lane < count; lane++)
        for (Index i = 0, entry = cells[lane] * rule->dofs; i < rule->dofs; i++, entry++)
            result[rule->cell_dofs[entry]] += rule->signs[entry] * dofs[i].lane[lane];
}
