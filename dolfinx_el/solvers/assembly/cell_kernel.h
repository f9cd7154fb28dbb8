/* What cell_kernel.py may call. That module explains jets and tensors, and makes these arrays. */

/* A space's cells, with a quadrature rule. Traces need no weights, products or maps. */
typedef struct {
    int64_t dofs;             /* in a cell */
    int64_t points;           /* of the rule */
    int64_t stride;           /* of `table` */
    const double *weights;    /* [point] */
    const double *table;      /* [DOF][jet * points + point]: the reference basis, padded */
    const double *products;   /* [DOF][jet][jet][DOF]: the integrals of their products, padded */
    const int32_t *cell_dofs; /* [cell][DOF] */
    const int8_t *signs;      /* [cell][DOF] */
    const int64_t *starts;    /* [cell]: its rows of `maps`, of which a straight cell has one */
    const double *maps;       /* [row][13]: P, its derivatives and |det J| */
} Rule;

/* A form that is bilinear in u and v. */
typedef struct {
    const double *tensor;  /* [factor][jet of u][jet of v] */
    const double *wind;    /* [DOF of the space] */
    const double *profile; /* [cell][point] */
} Form;

/* Add the form's action on u in some cells to `result`, which like u has the space's DOFs. */
void add_action(const Rule *rule, const Form *form, const int32_t *cells, int64_t count,
                const double *u, double *result);

/* Add those cells' matrices on their first `size` DOFs to `result`, [cell][trial][test]. */
void add_matrices(const Rule *rule, const Form *form, const int32_t *cells, int64_t count,
                  int64_t size, double *result);
