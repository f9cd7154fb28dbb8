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

/* Replace some pairs of entries by their sums and their differences. */
static inline void butterflies(const int32_t *pairs, Index count, Lanes *x) {
    for (; count > 0; count--, pairs += 2) {
        Register *first = x[pairs[0]].half, *second = x[pairs[1]].half;
        for (Index h = 0; h < 2; h++) {
            Register a = first[h], b = second[h];
            first[h] = a + b, second[h] = a - b;
        }
    }
}

/* Set y to a table times x, which is overwritten. */
static void multiply(const Table *table, Lanes *x, Lanes *y) {
    butterflies(table->pairs, table->before, x);
    const int32_t *rows = table->rows, *columns = table->columns;
    const double *values = table->values;
    for (Index panel = 0; panel < table->panels; panel++, rows += ROWS) {
        Register sums[2 * ROWS] = {{0}};
        for (Index k = table->starts[panel]; k < table->starts[panel + 1]; k++)
#pragma GCC unroll 8
            for (Index i = 0; i < 2 * ROWS; i++)
                sums[i] += values[k * ROWS + i / 2] * x[columns[k]].half[i % 2];
#pragma GCC unroll 8
        for (Index i = 0; i < 2 * ROWS; i++) y[rows[i / 2]].half[i % 2] = sums[i];
    }
    butterflies(table->pairs + 2 * table->before, table->after, y);
}

/* The reference basis, with at least so many jets and DOFs. Its transpose is the next table. */
static const Table *basis_with(const Rule *rule, Index jets, Index size) {
    return rule->tables + 4 * (jets > VALUES) + 2 * (size > rule->leading);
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
    multiply(basis_with(rule, jets, size), dofs, y);
}

/* The transpose of `tabulate`, for the first `size` DOFs and `count` lanes. It overwrites y. */
static void add_moments(const Rule *rule, const Index *cells, Index count, Index jets, Lanes *y,
                        Index size, double *result) {
    Lanes dofs[rule->dofs];
    multiply(basis_with(rule, jets, size) + 1, y, dofs);
    for (Index lane = 0; lane < LANES && lane < count; lane++)
        for (Index i = 0, entry = cells[lane] * rule->dofs; i < size; i++, entry++)
            result[rule->cell_dofs[entry]] += rule->signs[entry] * dofs[i].lane[lane];
}
