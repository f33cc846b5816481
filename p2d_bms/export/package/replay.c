/* An example: samples as CSV on standard input, estimates as CSV on standard output.
 *
 * The header names the columns: time_s, current_a and, if measured, voltage_v, temperature_c and ambient_c. A string
 * has a column with "voltage" in its name for each cell, in order; and one with "temperature" for each, or one for all.
 * One that was exported with --series has its sum as voltage_v, and may have cell_voltage_min_v, cell_voltage_max_v,
 * cell_temperature_min_c and cell_temperature_max_c. An empty field is a reading that was not taken. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "p2d.h"

#define MOST_COLUMNS (2 * P2D_CELLS + 64)

static p2d_state state;
static p2d_work work;
static p2d_sample sample;
static p2d_estimate estimate;

static char line[64 * MOST_COLUMNS];
static long line_number;
static char *fields[MOST_COLUMNS];
static double *targets[MOST_COLUMNS]; /* of each column; NULL for one that is ignored */

static void fail(const char *cause)
{
    fprintf(stderr, "line %ld: %s\n", line_number, cause);
    exit(2);
}

/* Split the next line that isn't blank, and return the number of its fields; 0 at the end. */
static int read_line(void)
{
    int count = 0;
    do {
        if (!fgets(line, sizeof line, stdin))
            return 0;
        ++line_number;
        if (strlen(line) == sizeof line - 1)
            fail("it is too long");
        line[strcspn(line, "\r\n")] = '\0';
    } while (!line[0]);
    for (char *field = line; field; ++count) {
        if (count == MOST_COLUMNS)
            fail("it has too many fields");
        fields[count] = field;
        if ((field = strchr(field, ',')))
            *field++ = '\0';
    }
    return count;
}

/* Return the number of columns of temperature. */
static int read_header(int columns)
{
    int needed = 0, voltages = 0, temperatures = 0;
    for (int k = 0; k < columns; ++k) {
        if (strstr(fields[k], "time_s"))
            targets[k] = &sample.time_s, needed |= 1;
        else if (strstr(fields[k], "current_a"))
            targets[k] = &sample.current_a, needed |= 2;
        else if (strstr(fields[k], "ambient"))
            targets[k] = &sample.ambient_c;
#if P2D_SERIES > 1
        else if (strstr(fields[k], "cell_voltage_m"))
            targets[k] = strstr(fields[k], "_min") ? &sample.cell_voltage_min_v : &sample.cell_voltage_max_v;
        else if (strstr(fields[k], "cell_temperature_m"))
            targets[k] = strstr(fields[k], "_min") ? &sample.cell_temperature_min_c : &sample.cell_temperature_max_c;
#endif
        else if (strstr(fields[k], "voltage") && ++voltages <= P2D_READINGS)
            targets[k] = &sample.voltage_v[voltages - 1];
        else if (strstr(fields[k], "temperature") && ++temperatures <= P2D_READINGS)
            targets[k] = &sample.temperature_c[temperatures - 1];
    }
    if (needed != 3)
        fail("the header needs time_s and current_a");
    if ((voltages && voltages != P2D_READINGS) || (temperatures > 1 && temperatures != P2D_READINGS))
        fail(P2D_SERIES > 1 ? "the header may have one voltage and one temperature, besides the extremes"
                            : "the header needs a voltage for each of the @CELLS@ cell(s), and a temperature for each or for all");
    return temperatures;
}

static void read_sample(int columns, int temperatures)
{
    sample.ambient_c = NAN;
#if P2D_SERIES > 1
    sample.cell_voltage_min_v = sample.cell_voltage_max_v = NAN;
    sample.cell_temperature_min_c = sample.cell_temperature_max_c = NAN;
#endif
    for (int cell = 0; cell < P2D_READINGS; ++cell)
        sample.voltage_v[cell] = sample.temperature_c[cell] = NAN;
    for (int k = 0; k < columns; ++k) {
        char *end;
        const double value = strtod(fields[k], &end);
        if (targets[k] && end[strspn(end, " \t")])
            fail("a field is not a number");
        if (targets[k])
            *targets[k] = end == fields[k] ? NAN : value;
    }
    for (int cell = 1; cell < P2D_READINGS && temperatures == 1; ++cell)
        sample.temperature_c[cell] = sample.temperature_c[0];
}

static void print_number(double value)
{
    if (isnan(value))
        putchar(',');
    else
        printf(",%.17g", value);
}

static void print_flags(uint32_t flags)
{
    const char *space = "";
    putchar(',');
    for (int bit = 0; bit < P2D_FLAG_COUNT; ++bit)
        if (flags >> bit & 1) {
            printf("%s%s", space, p2d_flag_name(bit));
            space = " ";
        }
}

static void print_header(int has_limits)
{
    const char *const of_each[] = {"voltage_v", "soc", "soc_std", "temperature_c", "anode_potential_v", "soh", "flags"};
    fputs("time_s,current_a,voltage_v,soc,soc_std,temperature_c,temperature_max_c,anode_potential_v,current_offset_a,"
          "heat_transfer_w_m2k,resistance_growth,capacity_ah,soh,soh_std,energy_wh,time_to_empty_s,time_to_full_s,flags",
          stdout);
    if (has_limits)
        fputs(",charge_limit_a,discharge_limit_a,charge_limit_w,discharge_limit_w,charge_limit_by,discharge_limit_by",
              stdout);
    if (P2D_SERIES > 1)
        fputs(",imbalance", stdout);
    if (P2D_READINGS > 1) {
        fputs(",weakest_cell,hottest_cell,imbalance,outlier_cells", stdout);
        for (size_t k = 0; k < sizeof of_each / sizeof *of_each; ++k)
            for (int cell = 0; cell < P2D_CELLS; ++cell)
                printf(",cell_%d_%s", cell, of_each[k]);
    }
    fputs(",anode_potential_std_v,lithium_loss,negative_loss,positive_loss,"
          "lithium_loss_std,negative_loss_std,positive_loss_std,cycles", stdout);
    puts(P2D_SERIES > 1 ? ",cell_soc_mean,cell_soc_min,cell_soc_max" : "");
}

static void print_cells(void)
{
    int outliers = 0;
    printf(",%d,%d,%.17g,", estimate.weakest_cell, estimate.hottest_cell, estimate.imbalance);
    for (int cell = 0; cell < P2D_CELLS; ++cell)
        if (estimate.cells[cell].flags & P2D_FLAG_CELL_OUTLIER)
            printf("%s%d", outliers++ ? " " : "", cell);
    for (int k = 0; k < 6; ++k)
        for (int cell = 0; cell < P2D_CELLS; ++cell) {
            const p2d_values *e = &estimate.cells[cell];
            const double values[] = {e->voltage_v, e->soc, e->soc_std, e->temperature_c, e->anode_potential_v, e->soh};
            print_number(values[k]);
        }
    for (int cell = 0; cell < P2D_CELLS; ++cell)
        print_flags(estimate.cells[cell].flags);
}

static void print_estimate(int has_limits)
{
    const p2d_values *e = &estimate.whole;
    const double values[] = {
        sample.current_a, e->voltage_v, e->soc, e->soc_std, e->temperature_c, e->temperature_max_c,
        e->anode_potential_v, e->current_offset_a, e->heat_transfer_w_m2k, e->resistance_growth, e->capacity_ah, e->soh,
        e->soh_std, e->energy_wh, estimate.time_to_empty_s, estimate.time_to_full_s,
    };
    printf("%.17g", sample.time_s);
    for (size_t k = 0; k < sizeof values / sizeof *values; ++k)
        print_number(values[k]);
    print_flags(e->flags);
    if (has_limits)
        printf(",%.17g,%.17g,%.17g,%.17g,%s,%s", e->charge_limit_a, e->discharge_limit_a, e->charge_limit_w,
               e->discharge_limit_w, p2d_bound_name(e->charge_limit_by), p2d_bound_name(e->discharge_limit_by));
    if (P2D_SERIES > 1)
        print_number(estimate.imbalance);
    if (P2D_READINGS > 1)
        print_cells();
    print_number(e->anode_potential_std_v);
    print_number(e->lithium_loss);
    print_number(e->negative_loss);
    print_number(e->positive_loss);
    print_number(e->lithium_loss_std);
    print_number(e->negative_loss_std);
    print_number(e->positive_loss_std);
    print_number(e->cycles);
#if P2D_SERIES > 1
    const double mean = estimate.cells[P2D_MEAN_CELL].soc;
    const double low = estimate.cells[P2D_LOWEST_CELL].soc, high = estimate.cells[P2D_HIGHEST_CELL].soc;
    printf(",%.17g,%.17g,%.17g", mean, fmin(mean, fmin(low, high)), fmax(mean, fmax(low, high)));
#endif
    putchar('\n');
}

int main(void)
{
    const p2d_settings settings = p2d_default_settings();
    const int columns = read_line(), temperatures = read_header(columns);
    p2d_init(&state);
    print_header(settings.horizon_s > 0);
    for (int count; (count = read_line());) {
        if (count != columns)
            fail("it has not as many fields as the header");
        read_sample(columns, temperatures);
        const p2d_status status = p2d_step(&state, &work, &settings, &sample, &estimate);
        if (status == P2D_OK)
            print_estimate(settings.horizon_s > 0);
        else
            fprintf(stderr, "line %ld: refused with status %d; see p2d_status in p2d.h\n", line_number, (int)status);
    }
    return fflush(stdout) != 0;
}
