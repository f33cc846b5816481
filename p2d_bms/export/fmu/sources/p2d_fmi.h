/* The types of FMI 2.0. They come from the importer's headers where the compiler finds those. The functions then have
 * the prefix that the standard gives a source FMU, unless FMI2_OVERRIDE_FUNCTION_PREFIX is defined.
 * Without those headers they are declared here, and the functions have a prefix only if FMI2_FUNCTION_PREFIX is defined. */
#include <stddef.h>

#ifdef __has_include
#if !__has_include("fmi2Functions.h")
#define WITHOUT_FMI_HEADERS
#endif
#endif

#ifndef WITHOUT_FMI_HEADERS

#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX p2d_
#endif
#include "fmi2Functions.h"
#define EXPORTED(type, name) type name

#else

typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated } fmi2StatusKind;

typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void (*unused[3])(void); /* those for memory, and for the end of an asynchronous step */
    void *componentEnvironment;
} fmi2CallbackFunctions;

#if defined(_WIN32) || defined(__CYGWIN__)
#define VISIBLE __declspec(dllexport)
#elif defined(__GNUC__)
#define VISIBLE __attribute__((visibility("default")))
#else
#define VISIBLE
#endif

#if defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define JOINED(a, b) a##b
#define PREFIXED(prefix, name) JOINED(prefix, name)
#define EXPORTED(type, name) VISIBLE type PREFIXED(FMI2_FUNCTION_PREFIX, name)
#else
#define EXPORTED(type, name) VISIBLE type name
#endif

#endif
