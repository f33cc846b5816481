/* The estimator as an FMU for co-simulation, by FMI 2.0. Made by p2d-bms; do not edit.
 * This is not a certified safety device. The code is under the MIT licence of p2d-bms.
 *
 * An importer sets the inputs to their values at a communication point, and then steps from there. So a step takes
 * them as one sample, stamped with the time at which the step begins, and its outputs are that sample's estimate.
 *
 * The signatures have the plain C types of FMI's "default" platform. */
#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "p2d.h"
#include "p2d_fmi.h"
#include "p2d_variables.h"

typedef enum { INSTANTIATED = 1, INITIALISING = 2, STEPPING = 4, TERMINATED = 8, BROKEN = 16 } Mode;
enum { BEFORE_STEPPING = INSTANTIATED | INITIALISING, ANY_MODE = 31 };

/* All that an importer can save and restore. It holds no pointer. */
typedef struct {
    Mode mode;
    int hasPreview;     /* the outputs before the first step are up to date */
    int hasStarted;     /* a sample has been taken */
    p2d_status refusal; /* of the last step's sample */
    double stamp;       /* of that sample */
    double time;        /* at which the last step ended */
    double values[VALUE_COUNT];
    p2d_estimate estimate;
    p2d_state state;
} Snapshot;

typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *environment;
    int logsEvents;
    Snapshot now;
    p2d_work work;
    char name[];
} Instance;

/* Messages. A logger takes each as a format, but not all fill one in. So they are whole, and never hold a % or a #. */

static fmi2Status say(const Instance *self, fmi2Status status, const char *format, ...)
{
    const char *category = status == fmi2OK ? "logEvents" : status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    char message[400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (self->logger)
        self->logger(self->environment, self->name, status, category, message);
    return status;
}

/* After an error, the standard lets an importer only read values, reset, restore a state or free the instance. */
#define FAIL(self, ...) ((self)->now.mode = BROKEN, say(self, fmi2Error, __VA_ARGS__))

static int allows(Instance *self, int modes, const char *function)
{
    if (!self)
        return 0;
    const Mode mode = self->now.mode;
    if (!(mode & modes))
        FAIL(self, "%s cannot be called %s", function,
             mode == INSTANTIATED   ? "before fmi2EnterInitializationMode"
             : mode == INITIALISING ? "in initialization mode"
             : mode == STEPPING     ? "after fmi2ExitInitializationMode"
             : mode == TERMINATED   ? "after fmi2Terminate; call fmi2Reset first"
                                    : "after an error; call fmi2Reset or fmi2SetFMUstate first");
    return (mode & modes) != 0;
}

static int isGiven(Instance *self, int present, const char *function)
{
    if (self && !present)
        FAIL(self, "%s was given a null pointer", function);
    return self && present;
}

static fmi2Status unsupported(Instance *self, const char *function)
{
    return self ? FAIL(self, "this FMU does not support %s", function) : fmi2Error;
}

static const char *causeOf(p2d_status refusal)
{
    switch (refusal) {
    case P2D_INVALID_SAMPLE:
        return "current_a is not set, or is not finite; every step needs a current";
    case P2D_ABSURD_CURRENT:
        return "current_a is over @MAX_CURRENT_RATE@C for this cell; is it in mA, or of cells in parallel (see export --parallel)?";
    case P2D_ABSURD_BALANCING:
        return "a balancing current is over @MAX_BALANCING_RATE@C; is it in mA?";
    case P2D_STRAY:
        return "it is over a day after the last one; its time is followed once @CONFIRMATIONS@ samples in a row agree";
    case P2D_NO_SOLUTION:
        return "the model has no finite state after it";
    default:
        return "the estimator cannot take it";
    }
}

/* The estimator */

static p2d_sample sampleOf(const double *values, double time)
{
    p2d_sample sample = {0};
    readInputs(values, &sample);
    sample.time_s = time;
#if P2D_READINGS > 1
    int measured = 0;
    for (int k = 0; k < P2D_READINGS; ++k)
        measured |= !isnan(sample.temperature_c[k]);
    for (int k = 0; k < P2D_READINGS && !measured; ++k)
        sample.temperature_c[k] = reading(values[AT_TEMPERATURE]);
#endif
    return sample;
}

static p2d_status take(Instance *self, const p2d_sample *sample)
{
    p2d_settings settings = p2d_default_settings();
    const double soc = reading(self->now.values[AT_INITIAL_SOC]);
    settings.soc = isnan(soc) ? 0.5 : soc;
    settings.soc_std = isnan(soc) ? NAN : self->now.values[AT_INITIAL_SOC_STD];
    return p2d_step(&self->now.state, &self->work, &settings, sample, &self->now.estimate);
}

static void lowerLimit(double *amperes, double *watts, p2d_bound *bound, double most)
{
    if (*amperes > most) {
        *watts *= most / *amperes;
        *amperes = most;
    }
    *bound = P2D_BY_FALLBACK;
}

/* For an estimate that is not the answer to a step's sample. Its limits fall back, as under a flag of distrust. */
static void distrust(p2d_estimate *estimate, uint32_t flags)
{
    const p2d_settings settings = p2d_default_settings();
    p2d_values *whole = &estimate->whole;
    if (settings.horizon_s > 0) {
        lowerLimit(&whole->charge_limit_a, &whole->charge_limit_w, &whole->charge_limit_by, settings.fallback_current_a);
        lowerLimit(&whole->discharge_limit_a, &whole->discharge_limit_w, &whole->discharge_limit_by,
                   settings.fallback_current_a);
        flags |= P2D_FLAG_LIMITS_FALLBACK;
    }
    whole->flags |= flags;
    for (int k = 0; k < P2D_CELLS; ++k)
        estimate->cells[k].flags |= flags;
}

/* Give the outputs values before the first step. The estimator keeps nothing of this, because some importers have not
 * yet set the inputs, and the others set the same ones again for the first step. */
static fmi2Status preview(Instance *self)
{
    Snapshot *now = &self->now;
    if (now->hasPreview)
        return fmi2OK;
    p2d_sample sample = sampleOf(now->values, now->time);
    p2d_status status = take(self, &sample);
    p2d_init(&now->state);
    if (status != P2D_OK) { /* then show a cell at rest, of which nothing is measured */
        double unset[VALUE_COUNT];
        for (int k = 0; k < VALUE_COUNT; ++k)
            unset[k] = NOT_SET;
        sample = sampleOf(unset, 0.0);
        sample.current_a = 0.0;
        status = take(self, &sample);
        p2d_init(&now->state);
    }
    if (status != P2D_OK)
        return FAIL(self, "the model cannot start from initial_soc");
    distrust(&now->estimate, P2D_FLAG_SOC_UNKNOWN);
    writeOutputs(&now->estimate, 0, now->values);
    now->hasPreview = 1;
    return fmi2OK;
}

/* Some importers feed zero to an input that is not connected. No flag would show that for a temperature. */
static fmi2Status checkForZeros(const Instance *self)
{
    fmi2Status status = fmi2OK;
    for (const Variable *x = variables; x->causality == IS_INPUT; ++x) {
        int zeros = 0;
        for (unsigned k = 0; k < x->count; ++k)
            zeros |= self->now.values[x->first + k] == 0.0;
        if (zeros && strcmp(x->name + strlen(x->name) - 2, "_c") == 0)
            status = say(self, fmi2Warning, "%s is exactly 0, and is taken as a reading of 0 degrees Celsius. "
                         "If it is not measured, set it to %g", x->name, NOT_SET);
    }
    return status;
}

static void restart(Snapshot *now)
{
    memset(now, 0, sizeof *now);
    now->mode = INSTANTIATED;
    now->stamp = -HUGE_VAL;
    for (size_t v = 0; v < sizeof variables / sizeof *variables; ++v)
        for (unsigned k = 0; k < variables[v].count; ++k)
            now->values[variables[v].first + k] = variables[v].start;
    p2d_init(&now->state);
}

/* An instance's life */

EXPORTED(const char *, fmi2GetTypesPlatform)(void)
{
    return "default";
}

EXPORTED(const char *, fmi2GetVersion)(void)
{
    return "2.0";
}

EXPORTED(void *, fmi2Instantiate)(const char *name, fmi2Type type, const char *guid, const char *resources,
                                  const fmi2CallbackFunctions *callbacks, int visible, int loggingOn)
{
    (void)resources, (void)visible;
    name = name ? name : "p2d";
    const char *cause = "there is not enough memory for an instance";
    Instance *self = NULL;
    if (type != fmi2CoSimulation)
        cause = "this FMU is for co-simulation only";
    else if (!guid || strcmp(guid, MODEL_GUID) != 0)
        cause = "the GUID is not this binary's: modelDescription.xml comes from another export";
    else
        self = calloc(1, sizeof *self + strlen(name) + 1);
    if (!self) {
        if (callbacks && callbacks->logger)
            callbacks->logger(callbacks->componentEnvironment, name, fmi2Error, "logStatusError", cause);
        return NULL;
    }
    memcpy(self->name, name, strlen(name));
    self->logger = callbacks ? callbacks->logger : NULL;
    self->environment = callbacks ? callbacks->componentEnvironment : NULL;
    self->logsEvents = loggingOn;
    restart(&self->now);
    return self;
}

EXPORTED(void, fmi2FreeInstance)(void *instance)
{
    free(instance);
}

EXPORTED(fmi2Status, fmi2SetDebugLogging)(void *instance, int on, size_t count, const char *const categories[])
{
    Instance *self = instance;
    if (!isGiven(self, categories || !count, "fmi2SetDebugLogging"))
        return fmi2Error;
    int isMeant = count == 0;
    for (size_t k = 0; k < count; ++k)
        isMeant |= categories[k] && (strcmp(categories[k], "logEvents") == 0 || strcmp(categories[k], "logAll") == 0);
    if (isMeant)
        self->logsEvents = on;
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2SetupExperiment)(void *instance, int hasTolerance, double tolerance, double start, int hasStop,
                                          double stop)
{
    Instance *self = instance;
    (void)hasTolerance, (void)tolerance, (void)hasStop, (void)stop;
    if (!allows(self, BEFORE_STEPPING, "fmi2SetupExperiment"))
        return fmi2Error;
    if (!isfinite(start))
        return FAIL(self, "the start time must be finite");
    self->now.time = start;
    return fmi2OK;
}

static fmi2Status enter(Instance *self, int from, Mode to, const char *function)
{
    if (!allows(self, from, function))
        return fmi2Error;
    self->now.mode = to;
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2EnterInitializationMode)(void *instance)
{
    return enter(instance, INSTANTIATED, INITIALISING, "fmi2EnterInitializationMode");
}

EXPORTED(fmi2Status, fmi2ExitInitializationMode)(void *instance)
{
    const fmi2Status status = enter(instance, INITIALISING, STEPPING, "fmi2ExitInitializationMode");
    return status == fmi2OK ? preview(instance) : status;
}

EXPORTED(fmi2Status, fmi2Terminate)(void *instance)
{
    return enter(instance, ANY_MODE, TERMINATED, "fmi2Terminate");
}

EXPORTED(fmi2Status, fmi2Reset)(void *instance)
{
    if (!instance)
        return fmi2Error;
    restart(&((Instance *)instance)->now);
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2DoStep)(void *instance, double time, double size, int keepsEarlierStates)
{
    Instance *self = instance;
    (void)keepsEarlierStates;
    if (!allows(self, STEPPING, "fmi2DoStep"))
        return fmi2Error;
    Snapshot *now = &self->now;
    if (!isfinite(time + size) || size < 0.0)
        return FAIL(self, "a step needs a finite time and a size of at least 0, not %g s and %g s", time, size);
    if (time < now->stamp)
        return FAIL(self, "a step begins at %.15g s, before the last one at %.15g s; to go back, call fmi2SetFMUstate",
                    time, now->stamp);
    const p2d_sample sample = sampleOf(now->values, time);
    const p2d_status refusal = take(self, &sample);
    fmi2Status status = fmi2OK;
    if (refusal != P2D_OK) {
        distrust(&now->estimate, 0);
        if (refusal != now->refusal)
            status = say(self, fmi2Warning, "the sample at %.15g s is refused: %s. More of the same in a row show only "
                         "in the output 'refused'", time, causeOf(refusal));
    } else {
        status = now->hasStarted ? fmi2OK : checkForZeros(self);
        now->hasStarted = 1;
        for (int bit = 0; bit < P2D_FLAG_COUNT && self->logsEvents; ++bit)
            if (now->estimate.whole.new_flags >> bit & 1)
                say(self, fmi2OK, "the flag %s has risen at %.15g s", p2d_flag_name(bit), time);
    }
    now->refusal = refusal;
    now->stamp = time;
    now->time = time + size;
    writeOutputs(&now->estimate, refusal != P2D_OK, now->values);
    return status;
}

/* Values */

static const Variable *find(Instance *self, unsigned reference, Kind kind, const char *function)
{
    for (size_t v = 0; v < sizeof variables / sizeof *variables; ++v)
        if (reference - variables[v].first < variables[v].count && variables[v].kind == kind)
            return &variables[v];
    FAIL(self, "%s: no variable of its type has the value reference %u", function, reference);
    return NULL;
}

static fmi2Status get(Instance *self, const unsigned *references, size_t count, void *to, Kind kind, const char *function)
{
    if (!isGiven(self, (references && to) || !count, function))
        return fmi2Error;
    for (size_t k = 0; k < count; ++k) {
        const Variable *x = find(self, references[k], kind, function);
        if (!x || (x->causality == IS_OUTPUT && preview(self) != fmi2OK))
            return fmi2Error;
        if (kind == IS_REAL)
            ((double *)to)[k] = self->now.values[references[k]];
        else
            ((int *)to)[k] = (int)self->now.values[references[k]];
    }
    return fmi2OK;
}

/* Only real variables can be set. */
static fmi2Status set(Instance *self, const unsigned *references, size_t count, const void *from, Kind kind,
                      const char *function)
{
    if (!allows(self, BEFORE_STEPPING | STEPPING, function) || !isGiven(self, (references && from) || !count, function))
        return fmi2Error;
    Snapshot *now = &self->now;
    for (size_t k = 0; k < count; ++k) {
        const Variable *x = find(self, references[k], kind, function);
        if (!x)
            return fmi2Error;
        if (x->causality == IS_OUTPUT)
            return FAIL(self, "%s is an output, and cannot be set", x->name);
        double value = ((const double *)from)[k];
        if (x->causality == IS_PARAMETER) {
            if (references[k] == AT_INITIAL_SOC && isnan(reading(value)))
                value = NOT_SET;
            else if (!(value >= 0.0 && value <= 1.0))
                return FAIL(self, "%s must be between 0 and 1, not %g", x->name, value);
            if (now->mode == STEPPING && value != now->values[references[k]])
                return FAIL(self, "%s cannot be changed after fmi2ExitInitializationMode", x->name);
        }
        now->values[references[k]] = value;
        now->hasPreview &= now->mode == STEPPING;
    }
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2GetReal)(void *instance, const unsigned references[], size_t count, double values[])
{
    return get(instance, references, count, values, IS_REAL, "fmi2GetReal");
}

EXPORTED(fmi2Status, fmi2GetInteger)(void *instance, const unsigned references[], size_t count, int values[])
{
    return get(instance, references, count, values, IS_INTEGER, "fmi2GetInteger");
}

EXPORTED(fmi2Status, fmi2GetBoolean)(void *instance, const unsigned references[], size_t count, int values[])
{
    return get(instance, references, count, values, IS_BOOLEAN, "fmi2GetBoolean");
}

EXPORTED(fmi2Status, fmi2GetString)(void *instance, const unsigned references[], size_t count, const char *values[])
{
    return get(instance, references, count, (void *)values, IS_STRING, "fmi2GetString");
}

EXPORTED(fmi2Status, fmi2SetReal)(void *instance, const unsigned references[], size_t count, const double values[])
{
    return set(instance, references, count, values, IS_REAL, "fmi2SetReal");
}

EXPORTED(fmi2Status, fmi2SetInteger)(void *instance, const unsigned references[], size_t count, const int values[])
{
    return set(instance, references, count, values, IS_INTEGER, "fmi2SetInteger");
}

EXPORTED(fmi2Status, fmi2SetBoolean)(void *instance, const unsigned references[], size_t count, const int values[])
{
    return set(instance, references, count, values, IS_BOOLEAN, "fmi2SetBoolean");
}

EXPORTED(fmi2Status, fmi2SetString)(void *instance, const unsigned references[], size_t count, const char *const values[])
{
    return set(instance, references, count, values, IS_STRING, "fmi2SetString");
}

/* Saved states. As bytes, one is the GUID, a hash of the snapshot, and the snapshot. */

#define SERIALIZED_HEAD (sizeof MODEL_GUID + sizeof(uint64_t))
#define SERIALIZED_SIZE (SERIALIZED_HEAD + sizeof(Snapshot))

/* FNV-1a */
static uint64_t hashOf(const char *snapshot)
{
    uint64_t hash = 0xcbf29ce484222325ULL;
    for (size_t k = 0; k < sizeof(Snapshot); ++k)
        hash = (hash ^ (unsigned char)snapshot[k]) * 0x100000001b3ULL;
    return hash;
}

static fmi2Status store(Instance *self, const void *snapshot, void **state)
{
    if (!*state && !(*state = malloc(sizeof(Snapshot))))
        return FAIL(self, "there is not enough memory to save a state");
    memcpy(*state, snapshot, sizeof(Snapshot));
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2GetFMUstate)(void *instance, void **state)
{
    Instance *self = instance;
    return isGiven(self, state != NULL, "fmi2GetFMUstate") ? store(self, &self->now, state) : fmi2Error;
}

EXPORTED(fmi2Status, fmi2SetFMUstate)(void *instance, void *state)
{
    Instance *self = instance;
    if (!isGiven(self, state != NULL, "fmi2SetFMUstate"))
        return fmi2Error;
    memcpy(&self->now, state, sizeof self->now);
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2FreeFMUstate)(void *instance, void **state)
{
    (void)instance;
    if (state) {
        free(*state);
        *state = NULL;
    }
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2SerializedFMUstateSize)(void *instance, void *state, size_t *size)
{
    if (!isGiven(instance, state && size, "fmi2SerializedFMUstateSize"))
        return fmi2Error;
    *size = SERIALIZED_SIZE;
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2SerializeFMUstate)(void *instance, void *state, char bytes[], size_t size)
{
    Instance *self = instance;
    if (!isGiven(self, state && bytes, "fmi2SerializeFMUstate"))
        return fmi2Error;
    if (size < SERIALIZED_SIZE)
        return FAIL(self, "a state takes %lu bytes, not %lu", (unsigned long)SERIALIZED_SIZE, (unsigned long)size);
    const uint64_t hash = hashOf(state);
    memcpy(bytes, MODEL_GUID, sizeof MODEL_GUID);
    memcpy(bytes + sizeof MODEL_GUID, &hash, sizeof hash);
    memcpy(bytes + SERIALIZED_HEAD, state, sizeof(Snapshot));
    return fmi2OK;
}

EXPORTED(fmi2Status, fmi2DeSerializeFMUstate)(void *instance, const char bytes[], size_t size, void **state)
{
    Instance *self = instance;
    if (!isGiven(self, state && bytes, "fmi2DeSerializeFMUstate"))
        return fmi2Error;
    if (size < sizeof MODEL_GUID || memcmp(bytes, MODEL_GUID, sizeof MODEL_GUID) != 0)
        return FAIL(self, "these bytes are no state of this FMU; one of another export cannot be read");
    const uint64_t hash = size < SERIALIZED_SIZE ? 0 : hashOf(bytes + SERIALIZED_HEAD);
    if (size < SERIALIZED_SIZE || memcmp(bytes + sizeof MODEL_GUID, &hash, sizeof hash) != 0)
        return FAIL(self, "this state is damaged or cut short");
    *state = NULL; /* importers need not have given it a value */
    return store(self, bytes + SERIALIZED_HEAD, state);
}

/* Status. A step is over when fmi2DoStep returns, so there is little to ask. */

EXPORTED(fmi2Status, fmi2GetRealStatus)(void *instance, const fmi2StatusKind kind, double *value)
{
    if (!isGiven(instance, value != NULL, "fmi2GetRealStatus"))
        return fmi2Error;
    *value = ((Instance *)instance)->now.time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

EXPORTED(fmi2Status, fmi2GetBooleanStatus)(void *instance, const fmi2StatusKind kind, int *value)
{
    if (!isGiven(instance, value != NULL, "fmi2GetBooleanStatus"))
        return fmi2Error;
    *value = 0;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

EXPORTED(fmi2Status, fmi2GetStatus)(void *instance, const fmi2StatusKind kind, fmi2Status *value)
{
    (void)instance, (void)kind, (void)value;
    return fmi2Discard;
}

EXPORTED(fmi2Status, fmi2GetIntegerStatus)(void *instance, const fmi2StatusKind kind, int *value)
{
    (void)instance, (void)kind, (void)value;
    return fmi2Discard;
}

EXPORTED(fmi2Status, fmi2GetStringStatus)(void *instance, const fmi2StatusKind kind, const char **value)
{
    (void)instance, (void)kind, (void)value;
    return fmi2Discard;
}

/* The standard requires these to exist, though modelDescription.xml does not offer them. */

EXPORTED(fmi2Status, fmi2CancelStep)(void *instance)
{
    return unsupported(instance, "fmi2CancelStep");
}

EXPORTED(fmi2Status, fmi2SetRealInputDerivatives)(void *instance, const unsigned references[], size_t count,
                                                  const int orders[], const double values[])
{
    (void)references, (void)orders, (void)values;
    return count ? unsupported(instance, "fmi2SetRealInputDerivatives") : fmi2OK;
}

EXPORTED(fmi2Status, fmi2GetRealOutputDerivatives)(void *instance, const unsigned references[], size_t count,
                                                   const int orders[], double values[])
{
    (void)references, (void)orders, (void)values;
    return count ? unsupported(instance, "fmi2GetRealOutputDerivatives") : fmi2OK;
}

EXPORTED(fmi2Status, fmi2GetDirectionalDerivative)(void *instance, const unsigned unknowns[], size_t unknownCount,
                                                   const unsigned knowns[], size_t knownCount, const double seeds[],
                                                   double derivatives[])
{
    (void)unknowns, (void)unknownCount, (void)knowns, (void)knownCount, (void)seeds, (void)derivatives;
    return unsupported(instance, "fmi2GetDirectionalDerivative");
}
