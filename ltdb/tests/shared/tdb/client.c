/* Opens a tdb file with libtdb, as smbd does, and carries out the commands of libtdb.rs.
 *
 * A command is its letter and the lengths of a key and data, as 32-bit numbers, and then those.
 * An answer is a status and a length, and then that much data.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>

/* These declarations spare the tests libtdb's development package. The soname fixes them. */
typedef struct { void *start; size_t len; } Data;
typedef struct tdb_context Tdb;
Tdb *tdb_open(const char *path, int chains, int flags, int open_flags, mode_t mode);
Data tdb_fetch(Tdb *, Data), tdb_firstkey(Tdb *), tdb_nextkey(Tdb *, Data);
int tdb_store(Tdb *, Data, Data, int), tdb_delete(Tdb *, Data), tdb_get_seqnum(Tdb *);
int tdb_chainlock(Tdb *, Data), tdb_chainlock_nonblock(Tdb *, Data), tdb_chainunlock(Tdb *, Data);
int tdb_lockall(Tdb *), tdb_check(Tdb *, void *, void *), tdb_transaction_start(Tdb *);
int tdb_transaction_prepare_commit(Tdb *), tdb_transaction_commit(Tdb *);
_Bool tdb_runtime_check_for_robust_mutexes(void);

static Data receive(size_t len) {
    Data data = {malloc(len + 1), len};
    if (fread(data.start, 1, len, stdin) != len) exit(1);
    return data;
}

static void stop(int signal) {
    (void)signal;
    raise(SIGSTOP);
}

/* Stops this process at the moment when libtdb grows the file, and so holds the free list. */
static int stop_in_free_list(Tdb *tdb, Data key) {
    signal(SIGXFSZ, stop);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
    return tdb_store(tdb, key, (Data){calloc(1, 1 << 20), 1 << 20}, 0);
}

/* Adds one to the number at the start of a record, and gives the record another size. */
static int increment(Tdb *tdb, Data key) {
    static uint32_t record[256];
    if (tdb_chainlock(tdb, key)) return -1;
    Data old = tdb_fetch(tdb, key);
    record[0] = (old.start ? *(uint32_t *)old.start : 0) + 1;
    free(old.start);
    tdb_delete(tdb, key);
    return tdb_store(tdb, key, (Data){record, 4 + rand() % 1000}, 0) | tdb_chainunlock(tdb, key);
}

/* Sends bytes on a new connection to a Unix socket. It stays open for as long as this process lives. */
static int tell(Data path, Data bytes) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (path.len >= sizeof address.sun_path) return -1;
    memcpy(address.sun_path, path.start, path.len);
    int connection = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connect(connection, (struct sockaddr *)&address, sizeof address)) return -1;
    return send(connection, bytes.start, bytes.len, 0) != (ssize_t)bytes.len;
}

int main(int count, char **arguments) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (count != 3 || !tdb_runtime_check_for_robust_mutexes()) return 1;
    Tdb *tdb = tdb_open(arguments[1], 7, atoi(arguments[2]), O_RDWR | O_CREAT, 0600);
    for (uint32_t head[3]; tdb && fread(head, sizeof head, 1, stdin);) {
        Data key = receive(head[1]), data = receive(head[2]), found = {0};
        int status = 0;
        switch (head[0]) {
        case 'g': found = tdb_fetch(tdb, key), status = !found.start; break;
        case 'f': found = tdb_firstkey(tdb), status = !found.start; break;
        case 'n': found = tdb_nextkey(tdb, key), status = !found.start; break;
        case 's': status = tdb_store(tdb, key, data, 0); break;
        case 'd': status = tdb_delete(tdb, key); break;
        case 'l': status = tdb_chainlock(tdb, key); break;
        case 't': status = tdb_chainlock_nonblock(tdb, key); break;
        case 'u': status = tdb_chainunlock(tdb, key); break;
        case 'a': status = tdb_lockall(tdb); break;
        case 'c': status = tdb_check(tdb, NULL, NULL); break;
        case 'q': status = tdb_get_seqnum(tdb); break;
        case 'B': status = tdb_transaction_start(tdb); break;
        case 'P': status = tdb_transaction_prepare_commit(tdb); break;
        case 'C': status = tdb_transaction_commit(tdb); break;
        case 'F': status = stop_in_free_list(tdb, key); break;
        case 'T': status = tell(key, data); break;
        case 'i':
            for (uint32_t n = 0; n < *(uint32_t *)data.start; n++)
                status |= increment(tdb, (Data){(char *)key.start + n % key.len, 1});
            break;
        default: return 1;
        }
        fwrite((int32_t[]){status, found.len}, 4, 2, stdout);
        if (found.len) fwrite(found.start, 1, found.len, stdout);
        fflush(stdout);
        free(key.start), free(data.start), free(found.start);
    }
    return 0;
}
