/* What cell_kernel.py may call. That module explains jets and tensors. */

/* A form that is bilinear in u and v. */
typedef struct {
    const Rule *rule;
    const double *tensor;  /* [factor][jet of u][jet of v] */
    const double *wind;    /* [DOF of the space] */
    const double *profile; /* [cell][point] */
} Form;

/* Add the form's action on u to `result`. Like u, that has the space's DOFs. */
void add_action(const Form *form, const double *u, double *result);

/* Add the matrices on each cell's first `size` DOFs to `result`, [cell][trial][test]. */
void add_matrices(const Form *form, int64_t size, double *result);
