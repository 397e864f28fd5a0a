// What the Python module hands to a kernel, whatever the dtype and the instruction set.
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef ptrdiff_t Index;

typedef enum { DONE, NO_MEMORY, BAD_INDICES, MISFIT } Status;

// A three-dimensional array, with its steps in bytes. An absent one has no data.
typedef struct {
    char *data;
    Index size, rows, columns;
    Index member_step, row_step, column_step;
    int scalar_bytes;  // of an integer, or of one part of a number
} Stack;

// Up to `threads` threads. Those of OpenMP or OpenBLAS are borrowed if there is an entry to them:
// they spin for milliseconds after their own work, and would take that time from threads of ours.
typedef struct {
    int threads;
    void (*openmp)(void (*run)(void *), void *argument, unsigned threads, unsigned flags);
    int (*openblas)(int threads, void (*run)(void *), void *argument, int stride);
} Team;

typedef Status Task(const void *job, Index number);

// Run tasks 0 to count − 1. Which thread takes which must not show in the result.
Status share_out(const Team *team, Index count, Task *task, const void *job);

enum { MOST_OPERANDS = 10 };

typedef struct {
    Stack operands[MOST_OPERANDS];
    int option;
    Team team;
} Call;

typedef Status Kernel(const Call *call);

typedef enum {
    PRODUCT,
    NORMAL,
    GRAM,
    SPARSE,
    CHOLESKY,
    EIGH,
    SVD,
    MAP,
    SHRINK_GRADIENT,
    PURSUE,
    KERNEL_COUNT
} KernelName;

// The kernels as compiled for one dtype and instruction set.
typedef Kernel *const Variant[KERNEL_COUNT];

static inline Index least(Index a, Index b) { return a < b ? a : b; }
static inline Index most(Index a, Index b) { return a > b ? a : b; }
static inline Index pieces(Index length, Index piece) { return (length + piece - 1) / piece; }
