/* Saving and restoring. A state's values begin with a record of what has been learned, which every later export reads.
 * The record has a head, and then the numbers of each cell. A later export may add to the end of a cell's numbers. */

#define P2D_RECORD_TAG 7032100.0 /* any number that no state of an earlier release begins with */
#define P2D_RECORD_VERSION 1.0   /* changes only if a number changes its place or its meaning */
@RECORD_MACROS@

enum {
    P2D_HEAD_TAG,
    P2D_HEAD_CHECKSUM, /* of the rest of the record */
    P2D_HEAD_VERSION,
    P2D_HEAD_CELLS,
    P2D_HEAD_COUNT,       /* of each cell's numbers */
    P2D_HEAD_CAPACITY_AH, /* of the cell's file, against which the losses are counted */
    P2D_HEAD_OFFSET_RATE, /* of the current sensor, as a C-rate */
    P2D_HEAD_SIZE
};

enum {
@LEARNED@
    P2D_LEARNED_COUNT
};

#define P2D_RECORD_SIZE (P2D_HEAD_SIZE + P2D_CELLS * P2D_LEARNED_COUNT)

/* CRC-32, as zlib's. `sum` is that of the bytes before these, or 0. */
static uint32_t checksum(uint32_t sum, const void *data, size_t size)
{
    const unsigned char *bytes = (const unsigned char *)data;
    sum = ~sum;
    for (size_t k = 0; k < size; ++k) {
        sum ^= bytes[k];
        for (int bit = 0; bit < 8; ++bit)
            sum = (sum >> 1) ^ (sum & 1 ? 0xedb88320UL : 0);
    }
    return ~sum;
}

/* Saved bytes need not be aligned, so they are copied one by one. */
static void copy(void *to, const void *from, size_t size)
{
    for (size_t k = 0; k < size; ++k)
        ((unsigned char *)to)[k] = ((const unsigned char *)from)[k];
}

static double value_at(const unsigned char *values, size_t place)
{
    double value;
    copy(&value, values + place * sizeof value, sizeof value);
    return value;
}

static void close_record(double *record)
{
    record[P2D_HEAD_TAG] = P2D_RECORD_TAG;
    record[P2D_HEAD_VERSION] = P2D_RECORD_VERSION;
    record[P2D_HEAD_CELLS] = P2D_CELLS;
    record[P2D_HEAD_COUNT] = P2D_LEARNED_COUNT;
    record[P2D_HEAD_CAPACITY_AH] = P2D_FILE_CAPACITY_AH;
    record[P2D_HEAD_CHECKSUM] =
        checksum(0, record + P2D_HEAD_VERSION, (P2D_RECORD_SIZE - P2D_HEAD_VERSION) * sizeof(double));
}

void p2d_seal(p2d_state *state)
{
    static const int places[P2D_LEARNED_COUNT] = {@LEARNED_PLACES@};
    double *record = state->values;
    const double *s = record + P2D_RECORD_SIZE, *c = s + P2D_S_SIZE;
    if (s[P2D_STARTED] != 0.0) { /* before the first sample, a record that was carried over stays as it is */
        record[P2D_HEAD_OFFSET_RATE] = s[P2D_OFFSET_RATE];
        for (int cell = 0; cell < P2D_CELLS; ++cell)
            for (int k = 0; k < P2D_LEARNED_COUNT; ++k)
                record[P2D_HEAD_SIZE + cell * P2D_LEARNED_COUNT + k] = c[cell * P2D_C_SIZE + places[k]];
        close_record(record);
    }
    state->checksum = checksum(0, state->values, sizeof state->values);
}

int p2d_is_intact(const p2d_state *state)
{
    return state->fingerprint == P2D_FINGERPRINT && state->checksum == checksum(0, state->values, sizeof state->values);
}

/* Health is counted against the cell's file, so it holds only for a file of about the same capacity. */
static int is_this_battery(double cells, double capacity_ah)
{
    return cells == P2D_CELLS && fabs(capacity_ah / P2D_FILE_CAPACITY_AH - 1.0) <= 0.01;
}

/* Read the record at the start of `count` saved values. */
static p2d_restored read_record(double *record, const unsigned char *values, size_t count)
{
    const double cells = value_at(values, P2D_HEAD_CELLS), each = value_at(values, P2D_HEAD_COUNT);
    const double size = P2D_HEAD_SIZE + cells * each;
    if (!(cells >= 1.0 && each >= 1.0 && size <= (double)count))
        return P2D_NOTHING_SAVED;
    const size_t first = P2D_HEAD_VERSION * sizeof(double);
    if (value_at(values, P2D_HEAD_CHECKSUM) != checksum(0, values + first, (size_t)size * sizeof(double) - first)
        || value_at(values, P2D_HEAD_VERSION) != P2D_RECORD_VERSION)
        return P2D_NOTHING_SAVED;
    if (!is_this_battery(cells, value_at(values, P2D_HEAD_CAPACITY_AH)))
        return P2D_OTHER_BATTERY;
    record[P2D_HEAD_OFFSET_RATE] = value_at(values, P2D_HEAD_OFFSET_RATE);
    for (size_t cell = 0; cell < P2D_CELLS; ++cell)
        for (size_t k = 0; k < P2D_LEARNED_COUNT; ++k)
            record[P2D_HEAD_SIZE + cell * P2D_LEARNED_COUNT + k] =
                k < each ? value_at(values, P2D_HEAD_SIZE + cell * (size_t)each + k) : NAN;
    return P2D_CARRIED_OVER;
}

/* The first release's states have no record. After the string's numbers, each cell has two halves of the same length:
 * its present state and an earlier one. That length depends on the mesh, but the end of a half is always the same.
 * So the places of a cell's numbers are counted back from there. */
enum { P2D_OLD_STRING_SIZE = 49, P2D_OLD_STARTED = 0, P2D_OLD_OFFSET_RATE = 16, P2D_OLD_SHORTEST_HALF = 2073 };
enum {
    P2D_OLD_OFFSET_VARIANCE = 1916,
    P2D_OLD_SOH = 130,
    P2D_OLD_SOH_VARIANCE = 129,
    P2D_OLD_SOC_UNKNOWN = 126,
    P2D_OLD_LOST = 110, /* lithium, as a fraction of the capacity */
    P2D_OLD_SOC = 107,
    P2D_OLD_SOC_STD = 106,
    P2D_OLD_RESISTANCE_GROWTH = 100,
    P2D_OLD_CAPACITY_AH = 99,
    P2D_OLD_SOH_STD = 97
};

/* What is not lost lithium becomes an equal loss of both electrodes and their lithium. `end` is that of the half. */
static void read_old_cell(double *to, const unsigned char *values, size_t end)
{
    double soh = value_at(values, end - P2D_OLD_SOH), lost = value_at(values, end - P2D_OLD_LOST);
    if (soh == 1.0) { /* it was published until the first deep cycle, even where lost lithium had clearly been found */
        lost = lost > 0.02 ? lost : 0.0;
        soh -= lost;
    }
    const double scale = soh / (1.0 - lost);
    for (int k = 0; k < P2D_LEARNED_COUNT; ++k)
        to[k] = NAN;
    to[P2D_LEARNED_SOC] = value_at(values, end - P2D_OLD_SOC);
    to[P2D_LEARNED_SOC_STD] = value_at(values, end - P2D_OLD_SOC_STD);
    to[P2D_LEARNED_SOC_UNKNOWN] = value_at(values, end - P2D_OLD_SOC_UNKNOWN);
    to[P2D_LEARNED_CAPACITY_AH] = soh * P2D_FILE_CAPACITY_AH;
    to[P2D_LEARNED_SOH_STD] = value_at(values, end - P2D_OLD_SOH_STD) * P2D_FILE_SOH;
    to[P2D_LEARNED_LITHIUM_LOSS] = 1.0 - scale * (1.0 - lost / P2D_FILE_LITHIUM);
    to[P2D_LEARNED_NEGATIVE_LOSS] = to[P2D_LEARNED_POSITIVE_LOSS] = 1.0 - scale;
    to[P2D_LEARNED_RESISTANCE] = to[P2D_LEARNED_CYCLES] = 0.0;
    to[P2D_LEARNED_OFFSET_VARIANCE] = value_at(values, end - P2D_OLD_OFFSET_VARIANCE);
    to[P2D_LEARNED_RESISTANCE_GROWTH] = value_at(values, end - P2D_OLD_RESISTANCE_GROWTH);
}

/* Such a state holds neither its length nor its number of cells. It ends where its checksum is met. The first cell's
 * half ends where the variance of SOH and its standard deviation are found, so far apart as they should be. */
static p2d_restored read_old_state(double *record, const unsigned char *values, size_t count, uint32_t expected)
{
    size_t size = 0;
    for (uint32_t sum = 0; size <= P2D_OLD_STRING_SIZE || sum != expected; ++size) {
        if (size == count)
            return P2D_NOTHING_SAVED;
        sum = checksum(sum, values + size * sizeof(double), sizeof(double));
    }
    size -= P2D_OLD_STRING_SIZE;
    for (size_t cells = size / (2 * P2D_OLD_SHORTEST_HALF); cells > 0; --cells) {
        const size_t half = size / (2 * cells), end = P2D_OLD_STRING_SIZE + half;
        const double std = value_at(values, end - P2D_OLD_SOH_STD);
        if (size % (2 * cells) || !(fabs(std * std / value_at(values, end - P2D_OLD_SOH_VARIANCE) - 1.0) < 1e-9))
            continue;
        const double file_ah = value_at(values, end - P2D_OLD_CAPACITY_AH) / value_at(values, end - P2D_OLD_SOH);
        if (!is_this_battery((double)cells, file_ah))
            return P2D_OTHER_BATTERY;
        record[P2D_HEAD_OFFSET_RATE] = value_at(values, P2D_OLD_OFFSET_RATE);
        for (size_t cell = 0; cell < P2D_CELLS; ++cell)
            read_old_cell(record + P2D_HEAD_SIZE + cell * P2D_LEARNED_COUNT, values, end + 2 * half * cell);
        return P2D_CARRIED_OVER;
    }
    return P2D_NOTHING_SAVED;
}

p2d_restored p2d_restore(p2d_state *state, p2d_work *work, const void *saved, size_t size)
{
    const size_t head = offsetof(p2d_state, values);
    p2d_restored result = P2D_NOTHING_SAVED;
    if (size >= head + P2D_HEAD_SIZE * sizeof(double)) {
        const unsigned char *values = (const unsigned char *)saved + head;
        const size_t count = (size - head) / sizeof(double);
        uint32_t words[2]; /* the fingerprint and the checksum */
        copy(words, saved, sizeof words);
        if (size >= sizeof *state && words[0] == P2D_FINGERPRINT
            && words[1] == checksum(0, values, sizeof state->values)) {
            copy(state, saved, sizeof *state);
            return P2D_RESTORED;
        }
        /* The record is gathered in `work`, since `saved` may be the state itself. */
        if (value_at(values, P2D_HEAD_TAG) == P2D_RECORD_TAG)
            result = read_record(work->values, values, count);
        else if (value_at(values, P2D_OLD_STARTED) == 1.0)
            result = read_old_state(work->values, values, count, words[1]);
    }
    p2d_init(state);
    if (result == P2D_CARRIED_OVER) {
        close_record(work->values);
        copy(state->values, work->values, P2D_RECORD_SIZE * sizeof(double));
    }
    return result;
}
