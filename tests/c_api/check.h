/* What the C tests share. */
#define _POSIX_C_SOURCE 200809L
#include <ctdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Long enough for anything that is going to happen, on a machine that is heavily loaded. */
enum { DEADLINE_S = 120, DEADLINE_MS = 1000 * DEADLINE_S };

#define CHECK(truth) \
    do { \
        if (!(truth)) { \
            fprintf(stderr, "%s:%d: %s (last error: %s)\n", __FILE__, __LINE__, #truth, \
                    ctdb_last_error()); \
            _exit(1); \
        } \
    } while (0)
#define OK(call) CHECK((call) == CTDB_OK)
#define S(string) ctdb_string(string)

static inline bool equals(ctdb_data data, const char *string)
{
    return data.len == strlen(string) && memcmp(data.ptr, string, data.len) == 0;
}

static inline bool holds(const ctdb_db *db, const char *key, const char *bytes)
{
    ctdb_record *record;
    OK(ctdb_fetch(db, S(key), &record));
    bool same = equals(ctdb_record_bytes(record), bytes);
    ctdb_record_free(record);
    return same;
}
