/* What the kernels know of a space. kernel.py and tables.py make these. */

/* A matrix as a product: butterflies, then panels of ROWS rows, then butterflies again. */
typedef struct {
    int64_t before, panels, after; /* how many of each */
    const int32_t *pairs;          /* [butterfly][2], with those `before` first */
    const int32_t *rows;           /* [panel][ROWS] */
    const int32_t *starts;         /* [panel]: its entries */
    const int32_t *columns;        /* [entry] */
    const double *values;          /* [entry][ROWS] */
} Table;

/* A space's cells, with a quadrature rule. Traces need none of the members after `signs`. */
typedef struct {
    int64_t dofs;             /* in a cell */
    int64_t leading;          /* how many of those a divergence-free function has */
    int64_t points;           /* of the rule */
    const Table *tables;      /* [with gradients][with all DOFs][transposed]: the reference basis */
    const int32_t *cell_dofs; /* [cell][DOF] */
    const int8_t *signs;      /* [cell][DOF] */
    const double *weights;    /* [point] */
    const double *basis;      /* [DOF][jet][point] */
    const double *products;   /* [DOF][jet][jet][DOF]: the integrals of their products, padded */
    const int64_t *starts;    /* [cell]: its rows of `maps`, of which a straight cell has one */
    const double *maps;       /* [row][13]: P, |det J| and P's derivatives */
} Rule;
