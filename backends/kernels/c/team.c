// Sharing tasks out among threads. No thread of ours outlives a call, so `fork` finds none.
#include <fenv.h>
#include <pthread.h>
#include <stdatomic.h>

#include "call.h"

enum { MOST_OWN_THREADS = 256 };

typedef struct {
    Task *task;
    const void *job;
    Index count;
    fenv_t callers_mode;
    _Atomic Index next;
    _Atomic Status status;
} Queue;

static void work(void *argument) {
    Queue *queue = argument;
    // All threads round and flush as the caller does, or the bits would depend on who ran what.
    fenv_t own_mode;
    fegetenv(&own_mode);
    fesetenv(&queue->callers_mode);
    for (Index number; queue->status == DONE && (number = queue->next++) < queue->count;) {
        Status status = queue->task(queue->job, number);
        if (status != DONE) queue->status = status;
    }
    fesetenv(&own_mode);
}

static void *start(void *queue) {
    work(queue);
    return NULL;
}

static void on_own_threads(Queue *queue, int threads) {
    pthread_t others[MOST_OWN_THREADS];
    int started = 0;
    // At the system's limit, fewer threads do the work.
    while (started < least(threads - 1, MOST_OWN_THREADS) &&
           pthread_create(&others[started], NULL, start, queue) == 0)
        started++;
    work(queue);
    while (started > 0) pthread_join(others[--started], NULL);
}

Status share_out(const Team *team, Index count, Task *task, const void *job) {
    int threads = (int)least(team->threads, count);
    if (threads <= 1) {
        Status status = DONE;
        for (Index number = 0; number < count && status == DONE; number++)
            status = task(job, number);
        return status;
    }
    Queue queue = {.task = task, .job = job, .count = count};
    fegetenv(&queue.callers_mode);
    if (team->openblas)
        team->openblas(threads, work, &queue, 0);
    else if (team->openmp)
        team->openmp(work, &queue, (unsigned)threads, 0);
    else
        on_own_threads(&queue, threads);
    return queue.status;
}
