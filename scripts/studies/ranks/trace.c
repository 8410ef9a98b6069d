/* The part of the tracer that is the same for every MPI call. tracer.py appends the wrappers. */
#include <mpi.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>

/* As EVENT in replay.py: the work before a call, the bytes that it moves, and the ranks that meet. */
typedef struct { double work, bytes; uint64_t group, size; } Event;

static FILE *trace;
static double work, resumed;
static int depth, idle_polls;

static double processor_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void pause_work(void) { if (!depth++) work += processor_seconds() - resumed; }
static void resume_work(void) { if (!--depth) resumed = processor_seconds(); }

static int size_of(MPI_Comm comm) { int size; PMPI_Comm_size(comm, &size); return size; }
static int rank_in(MPI_Comm comm) { int rank; PMPI_Comm_rank(comm, &rank); return rank; }

static double bytes_of(double count, MPI_Datatype type) {
    int size;
    PMPI_Type_size(type, &size);
    return count * size;
}

static double of_others(const int *counts, MPI_Comm comm) {
    double sum = -counts[rank_in(comm)];
    for (int rank = 0; rank < size_of(comm); rank++) sum += counts[rank];
    return sum;
}

/* A hash of the members, which unlike the handle is the same on all of them. */
static uint64_t group_of(MPI_Comm comm) {
    MPI_Group group, world;
    uint64_t hash = 1;
    PMPI_Comm_group(comm, &group);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    for (int rank = 0, member; rank < size_of(comm); rank++) {
        PMPI_Group_translate_ranks(group, 1, &rank, world, &member);
        hash = 1000003 * hash + member;
    }
    PMPI_Group_free(&group);
    PMPI_Group_free(&world);
    return hash;
}

static void record(double bytes, uint64_t group, int size) {
    if (!trace) {
        char path[4096];
        snprintf(path, sizeof path, "%s/%06d", getenv("TRACE_FOLDER"), rank_in(MPI_COMM_WORLD));
        if (!(trace = fopen(path, "wb"))) abort();
    }
    fwrite(&(Event){work, bytes, group, size}, sizeof(Event), 1, trace);
    work = idle_polls = 0;
}

/* Open MPI calls this as it waits. Sleeping ever longer leaves the cores to the ranks with work.
   Outside the traced calls it is MUMPS that polls, between the fronts of every solve. */
int sched_yield(void) {
    if (!depth) return 0;
    idle_polls += idle_polls < 400;
    return nanosleep(&(struct timespec){0, 10000 * idle_polls}, NULL);
}

/* The last event holds the work up to the exit, and the peak memory as its bytes. */
__attribute__((destructor)) static void finish(void) {
    struct rusage usage;
    if (!trace) return;
    pause_work();
    getrusage(RUSAGE_SELF, &usage);
    record(1024.0 * usage.ru_maxrss, 0, 0);
    fclose(trace);
}
