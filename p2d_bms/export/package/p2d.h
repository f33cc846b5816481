/* State estimation for one cell or series string, by the thermal P2D model. Made by p2d-bms @VERSION@; do not edit.
 * This is not a certified safety device.
 *
 * Units stand in the names. Positive current charges. A reading that was not taken is NAN.
 * There is no heap and no global state, so calls with different states and work areas may run at the same time. */
#ifndef P2D_H
#define P2D_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define P2D_CELLS @CELLS@ /* that are modelled, in series */
#define P2D_SERIES @SERIES@ /* the cells that a sample's voltage is the sum of */

#if P2D_SERIES > 1
#define P2D_READINGS 1 /* the string's voltage, its typical temperature, and what is bled from its highest cell */
enum { P2D_MEAN_CELL, P2D_LOWEST_CELL, P2D_HIGHEST_CELL }; /* the modelled cells, in p2d_estimate */
#else
#define P2D_READINGS P2D_CELLS
#endif

/* All that the samples so far have left behind. It holds no pointer, so its bytes can be stored and restored. */
typedef struct {
    uint32_t fingerprint; /* of this model and layout */
    uint32_t checksum;    /* as of the last p2d_seal */
    double values[@STATE_DOUBLES@];
} p2d_state;

/* Used during p2d_step and p2d_restore only. It needs no initial value, and states that take turns can share one. */
typedef struct {
    double values[@WORK_DOUBLES@];
} p2d_work;

/* These may change from one sample to the next. The first two count at the first sample only. */
typedef struct {
    double soc;                 /* at the start, 0 to 1 */
    double soc_std;             /* its standard deviation; NAN lets the first voltage set both */
    double ambient_c;           /* until a sample has one */
    int ambient_known;          /* if 0, the first measured temperature stands in for it */
    double heat_transfer_w_m2k; /* at the cell's outer surface */
    int isothermal;             /* hold the cell at the ambient */
    int open_loop;              /* compare measurements with the model, but never correct it */
    int parallel;               /* cells in each group. Currents, limits, capacity and energy are the group's */
@LIMIT_SETTINGS@
} p2d_settings;

typedef struct {
    double time_s;                   /* of any origin */
    double current_a;                /* the mean since the last sample */
    double voltage_v[P2D_READINGS];  /* measured at time_s, as are the next two */
    double temperature_c[P2D_READINGS];
    double ambient_c;
    uint32_t epoch;                  /* changes whenever the clock starts again, as a count of boots does; or 0 */
    double balancing_a[P2D_READINGS]; /* bled from each cell: the mean since the last sample, or 0 */
    double current_for_s;            /* after a gap, the time that current_a stands for; or 0 */
#if P2D_SERIES > 1
    double cell_voltage_min_v;       /* set each of these four that is not measured to NAN */
    double cell_voltage_max_v;
    double cell_temperature_min_c;
    double cell_temperature_max_c;
#endif
} p2d_sample;

/* What sets a current limit. */
typedef enum {
@BOUNDS@
} p2d_bound;

typedef struct {
    double voltage_v;           /* predicted before this sample's measurement was used */
    double soc;                 /* 0 to 1, but not clipped */
    double soc_std;             /* expect the truth within three of these */
    double temperature_c;       /* the mean */
    double temperature_max_c;
    double anode_potential_v;   /* at the separator; lithium or sodium plates below zero */
    double current_offset_a;    /* learned error of the current sensor */
    double heat_transfer_w_m2k; /* learned */
    double resistance_growth;   /* 0.1 is 10 % above the model's */
    double capacity_ah;         /* learned */
    double soh;                 /* its ratio to the new cell's */
    double soh_std;
    double energy_wh;           /* left, until a peak of the recent load meets the cut-off */
    double charge_limit_a;      /* magnitudes that can be held for horizon_s; meaningless if that is 0 */
    double discharge_limit_a;
    double charge_limit_w;
    double discharge_limit_w;
    p2d_bound charge_limit_by;
    p2d_bound discharge_limit_by;
    uint32_t flags;             /* P2D_FLAG_... */
    uint32_t new_flags;         /* those that have just risen, for a log */
    double leak_a;              /* against the string's median cell, as is the next; see P2D_FLAG_CELL_OUTLIER */
    double excess_resistance;
    double anode_potential_std_v;
    double lithium_loss;        /* the fraction of the new cell's lithium, in both electrodes, that is lost */
    double negative_loss;       /* the fraction of that electrode's active material that is lost */
    double positive_loss;
    double lithium_loss_std;
    double negative_loss_std;
    double positive_loss_std;
    double cycles;              /* equivalent full cycles seen */
} p2d_values;

typedef struct {
    p2d_values whole;       /* the string: empty when its first cell is, and full when its first is */
    double time_to_empty_s; /* NAN for the end that the recent load is not heading for */
    double time_to_full_s;
    int weakest_cell;       /* from 0 */
    int hottest_cell;
    double imbalance;       /* the highest SOC less the lowest */
    p2d_values cells[P2D_CELLS];
} p2d_estimate;

/* Unless it is P2D_OK, the sample has not counted, and the estimate is not written. */
typedef enum {
    P2D_OK = @NONE@,
    P2D_LATE = @LATE@,           /* its time is before the last sample's */
    P2D_STRAY = @STRAY@,          /* its time is far off; three in a row that agree are followed as a new clock */
    P2D_ABSURD_CURRENT = @ABSURD_CURRENT@, /* over 100C */
    P2D_NO_SOLUTION = @NO_SOLUTION@,    /* the model can't start from it */
    P2D_ABSURD_BALANCING = @ABSURD_BALANCING@, /* over 2C */
    P2D_INVALID_SAMPLE,     /* its time or current is not finite */
    P2D_INVALID_SETTINGS,   /* one is out of its range */
    P2D_INVALID_STATE       /* neither p2d_init nor this export has made it */
} p2d_status;

@FLAGS@

/* Don't act on SOC while one of these is up. The limits are then at most fallback_current_a. */
#define P2D_DISTRUST @DISTRUST@
#define P2D_FLAG_COUNT @FLAG_COUNT@

/* As the options of the export gave them. */
p2d_settings p2d_default_settings(void);

/* A state before its first sample. */
void p2d_init(p2d_state *state);

p2d_status p2d_step(p2d_state *state, p2d_work *work, const p2d_settings *settings, const p2d_sample *sample,
                    p2d_estimate *estimate);

/* Call this before you store a state. */
void p2d_seal(p2d_state *state);

typedef enum {
    P2D_RESTORED,      /* the whole state, which this export had sealed */
    P2D_CARRIED_OVER,  /* SOC, health and the current sensor's offset, from another export or a partly damaged state */
    P2D_OTHER_BATTERY, /* the number of cells differs, or the capacity in the cell's file by over 1 % */
    P2D_NOTHING_SAVED  /* the bytes are no sealed state, or are damaged or too few */
} p2d_restored;

/* Make `state` from the `size` bytes at `saved`, which this export or an earlier one sealed. They may go on past the
 * saved state, and `saved` may be `state` itself. After the last two results, the state is as after p2d_init. */
p2d_restored p2d_restore(p2d_state *state, p2d_work *work, const void *saved, size_t size);

/* Whether a state is undamaged, and was sealed by this very export. */
int p2d_is_intact(const p2d_state *state);

/* For people. A bit is counted from 0. Each gives "" for a value that is out of range. */
const char *p2d_flag_name(int bit);
const char *p2d_bound_name(p2d_bound bound);

#ifdef __cplusplus
}
#endif

#endif
