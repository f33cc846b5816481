/* The functions that a host calls. Inputs and outputs have the common numbers first, then a row for each of the
 * cells' numbers. P2D_RUN and the counts are defined before this is included. */
struct p2d_call {
    double *s, *w, *c, *v, *t;
    const double *inputs;
    double *outputs;
    long long cells;
};

/* Both entry points share this code, so their results are equal bit for bit. */
static __attribute__((noinline)) void p2d_once(const struct p2d_call *call)
{
    double *s = call->s, *w = call->w, *c = call->c, *v = call->v, *t = call->t;
    const int n = (int)call->cells;
    for (int k = 0; k < P2D_INPUTS; ++k)
        w[k] = call->inputs[k];
    for (int k = 0; k < P2D_CELL_INPUTS; ++k)
        for (int cell = 0; cell < n; ++cell)
            v[P2D_AT(cell, P2D_V_SIZE, k)] = call->inputs[P2D_INPUTS + k * n + cell];
    P2D_RUN
    for (int k = 0; k < P2D_OUTPUTS; ++k)
        call->outputs[k] = w[P2D_INPUTS + k];
    for (int k = 0; k < P2D_CELL_OUTPUTS; ++k)
        for (int cell = 0; cell < n; ++cell)
            call->outputs[P2D_OUTPUTS + k * n + cell] = v[P2D_AT(cell, P2D_V_SIZE, P2D_CELL_INPUTS + k)];
    (void)s, (void)c, (void)t;
}

__attribute__((visibility("default"))) void p2d_entry(const struct p2d_call *call)
{
    p2d_once(call);
}

/* Run once for each of so many vectors of inputs. They lie end to end, and so do their outputs. */
__attribute__((visibility("default"))) void p2d_rows(const struct p2d_call *call, const double *inputs, double *outputs,
                                                     long long rows)
{
    struct p2d_call own = *call;
    for (long long row = 0; row < rows; ++row) {
        own.inputs = inputs + row * (P2D_INPUTS + P2D_CELL_INPUTS * call->cells);
        own.outputs = outputs + row * (P2D_OUTPUTS + P2D_CELL_OUTPUTS * call->cells);
        p2d_once(&own);
    }
}
