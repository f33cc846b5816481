/* Runs a host build as a program of its own: rows of inputs on standard input, rows of outputs on standard output.
 * Each area is a block of just its size, so that the address sanitizer sees a step beyond any. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct p2d_call {
    double *areas[7]; /* s, w, c, v, t, inputs and outputs, whose sizes are the arguments */
    long long cells;  /* and then this */
};

void p2d_entry(const struct p2d_call *call);

int main(int count, char **arguments)
{
    struct p2d_call call;
    size_t sizes[7];
    if (count != 9)
        return 2;
    for (int k = 0; k < 7; ++k) {
        sizes[k] = sizeof(double) * atol(arguments[k + 1]);
        if (posix_memalign((void **)&call.areas[k], 64, sizes[k]))
            return 1;
        memset(call.areas[k], k == 0 || k == 2 ? 0 : 0xff, sizes[k]); /* the memory for work may hold anything */
    }
    call.cells = atol(arguments[8]);
    while (fread(call.areas[5], sizes[5], 1, stdin)) {
        p2d_entry(&call);
        fwrite(call.areas[6], sizes[6], 1, stdout);
    }
    for (int k = 0; k < 7; ++k)
        free(call.areas[k]);
    return 0;
}
