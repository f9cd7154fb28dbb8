/* What the kernels know of a space. kernel.py makes it. */

/* A space's cells, with a quadrature rule. Traces need none of the members after `signs`. */
typedef struct {
    int64_t cells;            /* how many this rank owns */
    int64_t dofs;             /* in a cell */
    int64_t leading;          /* how many of those a divergence-free function has */
    int64_t points;           /* of the rule */
    int64_t jets;             /* of the basis at each point: two or six */
    const double *table;      /* the matrix [jet, point][DOF] of the reference basis, in panels */
    const double *transposed; /* its transpose, in panels */
    const int32_t *order;     /* in which the cells are visited */
    const int32_t *cell_dofs; /* [cell][DOF] */
    const int8_t *signs;      /* [cell][DOF] */
    const double *weights;    /* [point] */
    const double *basis;      /* [DOF][jet][point] */
    const double *products;   /* [DOF][jet][jet][DOF]: the integrals of their products, padded */
    const int64_t *starts;    /* [cell]: its rows of `maps`, of which a straight cell has one */
    const double *maps;       /* [row][13]: P, |det J| and P's derivatives */
    const double *over_r;     /* [cell][point]: 1 / r in a body of revolution, and otherwise NULL */
} Rule;
