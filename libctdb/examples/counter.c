/*
 * Adds one to a counter that the whole cluster shares, and prints it.
 *
 *     cc counter.c $(pkg-config --cflags --libs ctdb)
 */
#include <ctdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void check(ctdb_status status)
{
    if (status != CTDB_OK) {
        fprintf(stderr, "%s\n", ctdb_last_error());
        exit(1);
    }
}

int main(void)
{
    ctdb_context *ctdb;
    ctdb_db *db;
    ctdb_record *record;
    ctdb_data value;
    char text[32] = "0";

    check(ctdb_init(NULL, &ctdb));
    check(ctdb_attach(ctdb, "examples", &db));

    check(ctdb_fetch_locked(db, ctdb_string("counter"), &record));
    if (ctdb_record_value(record, &value) && value.len < sizeof text)
        memcpy(text, value.ptr, value.len);
    snprintf(text, sizeof text, "%llu", strtoull(text, NULL, 10) + 1);
    value = ctdb_string(text);
    check(ctdb_store_unlock(record, &value));

    puts(text);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return 0;
}
