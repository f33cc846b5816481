/* Firmware that restores the state in the file argv[1], takes samples, and stores its state in the file argv[2].
 * A sample is a line of time, epoch, current and each cell's voltage. With a third argument, it restores in place.
 * It prints the result of p2d_restore, and then a line for each sample: its status, and each cell's estimate. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "p2d.h"

static p2d_state state;
static p2d_work work;
static p2d_estimate estimate;
static unsigned char flash[1 << 19];

int main(int argc, char **argv)
{
    FILE *file = fopen(argv[1], "rb");
    const size_t size = fread(flash, 1, argc > 3 ? sizeof state : sizeof flash, file);
    fclose(file);
    unsigned char *exact = malloc(size + 1); /* so that a sanitizer sees a read past the end, and none is aligned */
    void *saved = argc > 3 ? (void *)&state : exact + 1;
    memcpy(saved, flash, size);
    printf("%d\n", (int)p2d_restore(&state, &work, saved, size));
    free(exact);

    p2d_settings settings = p2d_default_settings();
    p2d_sample sample = {.ambient_c = NAN};
    for (unsigned epoch; scanf("%lf %u %lf", &sample.time_s, &epoch, &sample.current_a) == 3;) {
        sample.epoch = epoch;
        for (int cell = 0; cell < P2D_CELLS; ++cell) {
            sample.temperature_c[cell] = NAN;
            if (scanf("%lf", &sample.voltage_v[cell]) != 1)
                return 1;
        }
        printf("%d", (int)p2d_step(&state, &work, &settings, &sample, &estimate));
        for (const p2d_values *e = estimate.cells; e < estimate.cells + P2D_CELLS; ++e)
            printf(" %.9g %.9g %.9g %.9g %.9g %.9g %.9g %.9g %lu", e->soc, e->soc_std, e->soh, e->soh_std,
                   e->current_offset_a, e->resistance_growth, e->energy_wh, e->charge_limit_a, (unsigned long)e->flags);
        putchar('\n');
    }
    p2d_seal(&state);
    file = fopen(argv[2], "wb");
    fwrite(&state, sizeof state, 1, file);
    return fclose(file);
}
