/* The FMU's variables. Made by p2d-bms; do not edit. Each value reference is an index into one array of doubles. */
#define MODEL_GUID "@GUID@"
#define VALUE_COUNT @VALUE_COUNT@
#define NOT_SET @NOT_SET@

enum { AT_TEMPERATURE = @TEMPERATURE_C@, AT_INITIAL_SOC = @INITIAL_SOC@, AT_INITIAL_SOC_STD = @INITIAL_SOC_STD@ };

typedef enum { IS_REAL, IS_INTEGER, IS_BOOLEAN, IS_STRING } Kind;
typedef enum { IS_INPUT, IS_OUTPUT, IS_PARAMETER } Causality;

typedef struct {
    const char *name;
    unsigned first, count; /* of its value references */
    Kind kind;
    Causality causality;
    double start;
} Variable;

static const Variable variables[] = {
@VARIABLES@
};

/* The bound is far above NOT_SET, so that an importer that interpolates towards it makes up no reading. */
static double reading(double value)
{
    return value < -1e9 ? NAN : value;
}

static void readInputs(const double *values, p2d_sample *sample)
{
@READ_INPUTS@
}

static void writeOutputs(const p2d_estimate *e, int refused, double *values)
{
@WRITE_OUTPUTS@
}
