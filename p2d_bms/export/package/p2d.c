/* Made by p2d-bms @VERSION@; do not edit. The interface is at the end of this file. */
#include "p2d.h"

#include <float.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "NaN and infinity have meanings here: build without -ffast-math, -Ofast and -ffinite-math-only"
#endif
#if DBL_MANT_DIG < 53
#error "double must have 64 bits: with fewer, charge is miscounted and the solver fails"
#endif

@SCALARS@

#define P2D_LANES 1

#define REAL double
#define BITS uint64_t
#define NAME(name) name
#define ALL(x) (x)
#define WORTH_IT(test) (test)
#define ATTRIBUTES static inline
@EXPONENTIALS@

@PLACES@

/* The model, lowered from its equations. s and c are the state of the string and of its cells; w, v and t are for work. */

@MODEL@

/* The interface */

#define P2D_FINGERPRINT @FINGERPRINT@
#define P2D_SHORT_UNDO @SHORT_UNDO@ /* in place of a whole earlier state, only the clock and a record are kept */
#define P2D_ZERO_CELSIUS 273.15

p2d_settings p2d_default_settings(void)
{
    p2d_settings settings;
    (void)p2d_log1p, (void)p2d_tanh; /* some cells need neither, and a compiler would warn of that */
@DEFAULTS@
    return settings;
}

void p2d_init(p2d_state *state)
{
    state->fingerprint = P2D_FINGERPRINT;
    state->checksum = 0;
    for (size_t k = 0; k < sizeof state->values / sizeof(double); ++k)
        state->values[k] = 0.0;
}

@SAVED_STATE@

static int pass(double *to, double value, double low, double high)
{
    *to = value;
    return low <= value && value <= high;
}

static int pass_settings(double *w, const p2d_settings *settings)
{
    int valid = pass(&w[P2D_IN_SETTINGS_SOC], settings->soc, 0.0, 1.0);
    valid &= pass(&w[P2D_IN_SETTINGS_SOC_STD], settings->soc_std, 0.0, 1.0) || isnan(settings->soc_std);
    valid &= pass(&w[P2D_IN_SETTINGS_AMBIENT_K], settings->ambient_c + P2D_ZERO_CELSIUS, 200.0, 400.0);
    valid &= pass(&w[P2D_IN_SETTINGS_HEAT_TRANSFER], settings->heat_transfer_w_m2k, 0.0, 1e6);
    valid &= pass(&w[P2D_IN_SETTINGS_PARALLEL], settings->parallel, 1.0, @MAX_PARALLEL@.0);
    w[P2D_IN_SETTINGS_SERIES] = P2D_SERIES;
    w[P2D_IN_SETTINGS_AMBIENT_GIVEN] = settings->ambient_known != 0;
    w[P2D_IN_SETTINGS_ISOTHERMAL] = settings->isothermal != 0;
    w[P2D_IN_SETTINGS_CLOSED_LOOP] = settings->open_loop == 0;
@PASS_LIMITS@
    return valid && settings->voltage_min_v < settings->voltage_max_v
        && settings->temperature_min_c < settings->temperature_max_c;
}

static void pass_sample(double *w, double *v, const p2d_sample *sample)
{
    w[P2D_IN_SAMPLE_TIME_S] = sample->time_s;
    w[P2D_IN_SAMPLE_EPOCH] = sample->epoch;
    w[P2D_IN_SAMPLE_CURRENT_A] = sample->current_a;
    w[P2D_IN_SAMPLE_CURRENT_FOR_S] = sample->current_for_s > 0.0 ? sample->current_for_s : NAN;
    w[P2D_IN_SAMPLE_AMBIENT_C] = sample->ambient_c;
#if P2D_SERIES > 1
    const double volts[] = {sample->voltage_v[0], sample->cell_voltage_min_v, sample->cell_voltage_max_v};
    const double celsius[] = {sample->temperature_c[0], sample->temperature_c[0], sample->temperature_c[0]};
    const double bled[] = {sample->balancing_a[0] / P2D_SERIES, 0.0, sample->balancing_a[0]};
    const double sides[] = {@SIDES@};
    w[P2D_IN_SAMPLE_EXTREMES_LOWEST_C] = sample->cell_temperature_min_c;
    w[P2D_IN_SAMPLE_EXTREMES_HIGHEST_C] = sample->cell_temperature_max_c;
#else
    const double *volts = sample->voltage_v, *celsius = sample->temperature_c, *bled = sample->balancing_a;
    static const double sides[P2D_CELLS] = {0.0};
    w[P2D_IN_SAMPLE_EXTREMES_LOWEST_C] = w[P2D_IN_SAMPLE_EXTREMES_HIGHEST_C] = NAN;
#endif
    for (int cell = 0; cell < P2D_CELLS; ++cell) {
        v[cell * P2D_V_SIZE + P2D_IN_SAMPLE_CELLS_VOLTAGE_V] = volts[cell];
        v[cell * P2D_V_SIZE + P2D_IN_SAMPLE_CELLS_TEMPERATURE_C] = celsius[cell];
        v[cell * P2D_V_SIZE + P2D_IN_SAMPLE_BALANCING_A] = bled[cell];
        v[cell * P2D_V_SIZE + P2D_IN_SAMPLE_SIDE] = sides[cell];
    }
}

/* Make the estimator's state from the record that p2d_restore has carried over. Once it has started, go back to the
 * earlier record instead, if this sample proves a time stamp wrong. The settings are in `work` already. */
static void resume(p2d_state *state, p2d_work *work, const p2d_sample *sample)
{
    double *record = state->values, *s = record + P2D_RECORD_SIZE, *c = s + P2D_S_SIZE;
    double *w = work->values, *t = w + P2D_W_SIZE, *v = t + P2D_T_SIZE;
    if (s[P2D_STARTED] == 0.0)
        for (size_t k = 0; k < P2D_S_SIZE + (size_t)P2D_CELLS * P2D_C_SIZE; ++k)
            s[k] = 0.0;
    pass_sample(w, v, sample);
    w[P2D_IN_OFFSET_RATE] = record[P2D_HEAD_OFFSET_RATE];
    for (int cell = 0; cell < P2D_CELLS; ++cell)
        for (int k = 0; k < P2D_LEARNED_COUNT; ++k)
            v[cell * P2D_V_SIZE + P2D_IN_LEARNED + k] = record[P2D_HEAD_SIZE + cell * P2D_LEARNED_COUNT + k];
    @RESUME@
}

/* The string's numbers lie in the same order as a cell's. */
static void read_values(const double *first, p2d_values *to)
{
#define P2D_OUT(name) first[P2D_OUT_CELLS_##name - P2D_OUT_CELLS_RESULT_VOLTAGE_V]
    to->voltage_v = P2D_OUT(RESULT_VOLTAGE_V);
    to->soc = P2D_OUT(RESULT_SOC);
    to->soc_std = P2D_OUT(RESULT_SOC_STD);
    to->temperature_c = P2D_OUT(RESULT_TEMPERATURE_C);
    to->temperature_max_c = P2D_OUT(RESULT_TEMPERATURE_MAX_C);
    to->anode_potential_v = P2D_OUT(RESULT_ANODE_POTENTIAL_V);
    to->current_offset_a = P2D_OUT(RESULT_CURRENT_OFFSET_A);
    to->heat_transfer_w_m2k = P2D_OUT(RESULT_HEAT_TRANSFER_W_M2K);
    to->resistance_growth = P2D_OUT(RESULT_RESISTANCE_GROWTH);
    to->capacity_ah = P2D_OUT(RESULT_CAPACITY_AH);
    to->soh = P2D_OUT(RESULT_SOH);
    to->soh_std = P2D_OUT(RESULT_SOH_STD);
    to->energy_wh = P2D_OUT(ENERGY_WH);
    to->charge_limit_a = P2D_OUT(LIMITS_CHARGE_A);
    to->discharge_limit_a = P2D_OUT(LIMITS_DISCHARGE_A);
    to->charge_limit_w = P2D_OUT(LIMITS_CHARGE_W);
    to->discharge_limit_w = P2D_OUT(LIMITS_DISCHARGE_W);
    to->charge_limit_by = (p2d_bound)(int)P2D_OUT(LIMITS_CHARGE_BY);
    to->discharge_limit_by = (p2d_bound)(int)P2D_OUT(LIMITS_DISCHARGE_BY);
    to->flags = (uint32_t)P2D_OUT(RESULT_FLAGS);
    to->new_flags = (uint32_t)P2D_OUT(ANNOUNCED);
    to->leak_a = P2D_OUT(DEVIATION_LEAK_A);
    to->excess_resistance = P2D_OUT(DEVIATION_EXCESS_RESISTANCE);
    to->anode_potential_std_v = P2D_OUT(ANODE_POTENTIAL_STD_V);
    to->lithium_loss = P2D_OUT(MODES_LITHIUM_LOSS);
    to->negative_loss = P2D_OUT(MODES_NEGATIVE_LOSS);
    to->positive_loss = P2D_OUT(MODES_POSITIVE_LOSS);
    to->lithium_loss_std = P2D_OUT(MODES_LITHIUM_LOSS_STD);
    to->negative_loss_std = P2D_OUT(MODES_NEGATIVE_LOSS_STD);
    to->positive_loss_std = P2D_OUT(MODES_POSITIVE_LOSS_STD);
    to->cycles = P2D_OUT(MODES_CYCLES);
}

p2d_status p2d_step(p2d_state *state, p2d_work *work, const p2d_settings *settings, const p2d_sample *sample,
                    p2d_estimate *estimate)
{
    double *record = state->values, *s = record + P2D_RECORD_SIZE, *c = s + P2D_S_SIZE;
    double *w = work->values, *t = w + P2D_W_SIZE, *v = t + P2D_T_SIZE;
    if (state->fingerprint != P2D_FINGERPRINT)
        return P2D_INVALID_STATE;
    if (!pass_settings(w, settings))
        return P2D_INVALID_SETTINGS;
    if (!isfinite(sample->time_s) || !isfinite(sample->current_a))
        return P2D_INVALID_SAMPLE;
    const int resumes = s[P2D_STARTED] == 0.0 && record[P2D_HEAD_TAG] == P2D_RECORD_TAG;
    if (resumes || (P2D_SHORT_UNDO && s[P2D_UNDO] != 0.0)) {
        resume(state, work, sample);
        pass_settings(w, settings);
    }
    pass_sample(w, v, sample);
    if (resumes && sample->epoch == 0)
        w[P2D_IN_SAMPLE_EPOCH] = 0.5; /* only an epoch starts a new clock at once, and no sample has this one */

    @RUN@

    if (w[P2D_OUT_REFUSAL] != 0.0) {
        if (resumes)
            s[P2D_STARTED] = 0.0; /* the next sample starts from the record again */
        return (p2d_status)(int)w[P2D_OUT_REFUSAL];
    }
    read_values(&w[P2D_OUT_SUMMARY_WHOLE_RESULT_VOLTAGE_V], &estimate->whole);
    estimate->time_to_empty_s = w[P2D_OUT_SUMMARY_TIME_TO_EMPTY_S];
    estimate->time_to_full_s = w[P2D_OUT_SUMMARY_TIME_TO_FULL_S];
    estimate->weakest_cell = (int)w[P2D_OUT_SUMMARY_WEAKEST_CELL];
    estimate->hottest_cell = (int)w[P2D_OUT_SUMMARY_HOTTEST_CELL];
    estimate->imbalance = w[P2D_OUT_SUMMARY_IMBALANCE];
    for (int cell = 0; cell < P2D_CELLS; ++cell)
        read_values(&v[cell * P2D_V_SIZE + P2D_OUT_CELLS_RESULT_VOLTAGE_V], &estimate->cells[cell]);
    return P2D_OK;
}

const char *p2d_flag_name(int bit)
{
    static const char *const names[P2D_FLAG_COUNT] = {
@FLAG_NAMES@
    };
    return bit >= 0 && bit < P2D_FLAG_COUNT ? names[bit] : "";
}

const char *p2d_bound_name(p2d_bound bound)
{
    static const char *const names[] = {
        @BOUND_NAMES@
    };
    return (size_t)bound < sizeof names / sizeof *names ? names[bound] : "";
}
