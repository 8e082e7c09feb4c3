// SPDX-License-Identifier: MIT
/// @file
/// Reports each MPI call of a process to messages.py, through MPI's profiling interface.
///
/// It also makes the commonest blocking calls sleep while they wait. MPI would otherwise spin, and
/// eight ranks on two cores would spend their time doing so.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stddef.h>
#include <unistd.h>

/// A collective whose data has a fixed size; one with an entry for each rank; or messages.
enum { REDUCTION, GATHER, MESSAGES };

/// Called with the calling library's path, the kind of call, their number, and the bytes sent.
void (*report)(const char* library, int kind, int count, long bytes) = NULL;

static void note(void* caller, int kind, int count, long items, MPI_Datatype type) {
  Dl_info place;
  int size = 0;
  if (!report || !dladdr(caller, &place)) return;
  if (items && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  report(place.dli_fname, kind, count, items * size);
}

#define NOTE(...) note(__builtin_return_address(0), __VA_ARGS__)

#define UNTIL_DONE(test)                                                                           \
  for (int done = 0, error;; usleep(100))                                                          \
    if ((error = (test)) || done) return error

int MPI_Wait(MPI_Request* r, MPI_Status* s) { UNTIL_DONE(PMPI_Test(r, &done, s)); }
int MPI_Waitall(int n, MPI_Request* r, MPI_Status* s) { UNTIL_DONE(PMPI_Testall(n, r, &done, s)); }
int MPI_Waitany(int n, MPI_Request* r, int* i, MPI_Status* s) {
  UNTIL_DONE(PMPI_Testany(n, r, i, &done, s));
}
int MPI_Probe(int from, int tag, MPI_Comm c, MPI_Status* s) {
  UNTIL_DONE(PMPI_Iprobe(from, tag, c, &done, s));
}
int MPI_Mprobe(int from, int tag, MPI_Comm c, MPI_Message* m, MPI_Status* s) {
  UNTIL_DONE(PMPI_Improbe(from, tag, c, &done, m, s));
}
int MPI_Iprobe(int from, int tag, MPI_Comm c, int* found, MPI_Status* s) {
  const int error = PMPI_Iprobe(from, tag, c, found, s);
  if (!*found) usleep(10);
  return error;
}

/// Define a blocking call as its nonblocking form and a wait, after noting it.
#define BLOCKING(name, started, parameters, noted, ...)                                            \
  int name parameters {                                                                            \
    MPI_Request request;                                                                           \
    noted;                                                                                         \
    const int error = started(__VA_ARGS__, &request);                                              \
    return error ? error : MPI_Wait(&request, MPI_STATUS_IGNORE);                                  \
  }

/// Define a call as itself, after noting it.
#define PLAIN(name, parameters, noted, ...)                                                        \
  int name parameters {                                                                            \
    noted;                                                                                         \
    return P##name(__VA_ARGS__);                                                                   \
  }

static int ranks(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

static int neighbours(MPI_Comm comm) {
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  return out;
}

#define SUM(counts, n)                                                                             \
  ({                                                                                               \
    long sum = 0;                                                                                  \
    for (int i = 0, end = (n); i < end; ++i) sum += (counts)[i];                                   \
    sum;                                                                                           \
  })

/// A collective of one rank with itself, as on MPI_COMM_SELF, sends nothing.
#define ALL(kind, items, type)                                                                     \
  if (ranks(c) > 1) NOTE(kind, 1, items, type)

/// PETSc sends through persistent requests, whose sizes are known only when they are made.
enum { SLOTS = 1 << 14 };
static struct {
  MPI_Request request;
  long bytes;
} persistent[SLOTS];
static int used = 0;

static int slot(MPI_Request request) {
  int i = 0;
  while (i < used && persistent[i].request != request) ++i;
  return i;
}

int MPI_Request_free(MPI_Request* r) {
  const int i = slot(*r);
  if (i < used) persistent[i] = persistent[--used];
  return PMPI_Request_free(r);
}

int MPI_Startall(int n, MPI_Request* r) {
  for (int k = 0, i; k < n; ++k)
    if ((i = slot(r[k])) < used) NOTE(MESSAGES, 1, persistent[i].bytes, MPI_BYTE);
  return PMPI_Startall(n, r);
}

#define IN const void* a
#define OUT void* b
#define TYPE MPI_Datatype
#define COMM MPI_Comm c
#define REQUEST MPI_Request* r

/// The calls that take counts. MPI 4 has a second set for large counts, whose names end in _c.
#define CALLS(_, N, D)                                                                             \
  BLOCKING(MPI_Allreduce##_, PMPI_Iallreduce##_, (IN, OUT, N n, TYPE t, MPI_Op o, COMM),           \
           ALL(REDUCTION, n, t), a, b, n, t, o, c)                                                 \
  BLOCKING(MPI_Reduce##_, PMPI_Ireduce##_, (IN, OUT, N n, TYPE t, MPI_Op o, int root, COMM),       \
           ALL(REDUCTION, n, t), a, b, n, t, o, root, c)                                           \
  BLOCKING(MPI_Scan##_, PMPI_Iscan##_, (IN, OUT, N n, TYPE t, MPI_Op o, COMM),                     \
           ALL(REDUCTION, n, t), a, b, n, t, o, c)                                                 \
  BLOCKING(MPI_Exscan##_, PMPI_Iexscan##_, (IN, OUT, N n, TYPE t, MPI_Op o, COMM),                 \
           ALL(REDUCTION, n, t), a, b, n, t, o, c)                                                 \
  BLOCKING(MPI_Bcast##_, PMPI_Ibcast##_, (OUT, N n, TYPE t, int root, COMM), ALL(REDUCTION, n, t), \
           b, n, t, root, c)                                                                       \
  BLOCKING(MPI_Allgather##_, PMPI_Iallgather##_, (IN, N n, TYPE t, OUT, N m, TYPE u, COMM),        \
           ALL(GATHER, m * ranks(c), u), a, n, t, b, m, u, c)                                      \
  BLOCKING(MPI_Allgatherv##_, PMPI_Iallgatherv##_,                                                 \
           (IN, N n, TYPE t, OUT, const N* m, const D* e, TYPE u, COMM),                           \
           ALL(GATHER, SUM(m, ranks(c)), u), a, n, t, b, m, e, u, c)                               \
  BLOCKING(MPI_Gather##_, PMPI_Igather##_, (IN, N n, TYPE t, OUT, N m, TYPE u, int root, COMM),    \
           ALL(GATHER, n, t), a, n, t, b, m, u, root, c)                                           \
  BLOCKING(MPI_Gatherv##_, PMPI_Igatherv##_,                                                       \
           (IN, N n, TYPE t, OUT, const N* m, const D* e, TYPE u, int root, COMM),                 \
           ALL(GATHER, n, t), a, n, t, b, m, e, u, root, c)                                        \
  BLOCKING(MPI_Alltoall##_, PMPI_Ialltoall##_, (IN, N n, TYPE t, OUT, N m, TYPE u, COMM),          \
           ALL(GATHER, m * ranks(c), u), a, n, t, b, m, u, c)                                      \
  BLOCKING(MPI_Alltoallv##_, PMPI_Ialltoallv##_,                                                   \
           (IN, const N* n, const D* d, TYPE t, OUT, const N* m, const D* e, TYPE u, COMM),        \
           ALL(GATHER, SUM(n, ranks(c)), t), a, n, d, t, b, m, e, u, c)                            \
  BLOCKING(MPI_Neighbor_alltoall##_, PMPI_Ineighbor_alltoall##_,                                   \
           (IN, N n, TYPE t, OUT, N m, TYPE u, COMM),                                              \
           NOTE(MESSAGES, neighbours(c), n * neighbours(c), t), a, n, t, b, m, u, c)               \
  BLOCKING(MPI_Neighbor_alltoallv##_, PMPI_Ineighbor_alltoallv##_,                                 \
           (IN, const N* n, const D* d, TYPE t, OUT, const N* m, const D* e, TYPE u, COMM),        \
           NOTE(MESSAGES, neighbours(c), SUM(n, neighbours(c)), t), a, n, d, t, b, m, e, u, c)     \
  BLOCKING(MPI_Send##_, PMPI_Isend##_, (IN, N n, TYPE t, int to, int tag, COMM),                   \
           NOTE(MESSAGES, 1, n, t), a, n, t, to, tag, c)                                           \
  PLAIN(MPI_Iallreduce##_, (IN, OUT, N n, TYPE t, MPI_Op o, COMM, REQUEST), ALL(REDUCTION, n, t),  \
        a, b, n, t, o, c, r)                                                                       \
  PLAIN(MPI_Ineighbor_alltoallv##_,                                                                \
        (IN, const N* n, const D* d, TYPE t, OUT, const N* m, const D* e, TYPE u, COMM, REQUEST),  \
        NOTE(MESSAGES, neighbours(c), SUM(n, neighbours(c)), t), a, n, d, t, b, m, e, u, c, r)     \
  PLAIN(MPI_Isend##_, (IN, N n, TYPE t, int to, int tag, COMM, REQUEST), NOTE(MESSAGES, 1, n, t),  \
        a, n, t, to, tag, c, r)                                                                    \
  PLAIN(MPI_Issend##_, (IN, N n, TYPE t, int to, int tag, COMM, REQUEST), NOTE(MESSAGES, 1, n, t), \
        a, n, t, to, tag, c, r)                                                                    \
  int MPI_Recv##_(OUT, N n, TYPE t, int from, int tag, COMM, MPI_Status* s) {                      \
    MPI_Request request;                                                                           \
    const int error = PMPI_Irecv##_(b, n, t, from, tag, c, &request);                              \
    return error ? error : MPI_Wait(&request, s);                                                  \
  }                                                                                                \
  int MPI_Send_init##_(IN, N n, TYPE t, int to, int tag, COMM, REQUEST) {                          \
    int size;                                                                                      \
    const int error = PMPI_Send_init##_(a, n, t, to, tag, c, r);                                   \
    PMPI_Type_size(t, &size);                                                                      \
    if (used < SLOTS) persistent[used].request = *r, persistent[used++].bytes = (long)n * size;    \
    return error;                                                                                  \
  }

CALLS(, int, int)
#if MPI_VERSION >= 4
CALLS(_c, MPI_Count, MPI_Aint)
#endif

BLOCKING(MPI_Barrier, PMPI_Ibarrier, (COMM), ALL(REDUCTION, 0, MPI_BYTE), c)
BLOCKING(MPI_Comm_dup, PMPI_Comm_idup, (COMM, MPI_Comm* copy), ALL(REDUCTION, 0, MPI_BYTE), c, copy)
PLAIN(MPI_Ibarrier, (COMM, REQUEST), ALL(REDUCTION, 0, MPI_BYTE), c, r)
