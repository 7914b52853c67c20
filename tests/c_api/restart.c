/* Holds a piece, and waits for a line on standard input while the test restarts the daemon. */
#include "check.h"
#include <signal.h>

static void append_piece(void *db)
{
    OK(ctdb_conditional_append(db, ctdb_at_most(1), S("key"), S("mine"), 0));
}

int main(void)
{
    ctdb_setting settings[] = { { CTDB_BYPASS, 0 }, { CTDB_RECONNECT_TIMEOUT_MS, DEADLINE_MS } };
    ctdb_context *ctdb;
    ctdb_db *db;
    ctdb_queue *queue;
    ctdb_event event;

    alarm(DEADLINE_S);
    signal(SIGPIPE, SIG_DFL); /* Writing to the dead daemon must not raise SIGPIPE. */
    OK(ctdb_init_with(NULL, settings, 2, &ctdb));
    OK(ctdb_attach(ctdb, "restart", &db));
    OK(ctdb_queue_new(ctdb, &queue));
    OK(ctdb_set_recovery(ctdb, append_piece, db));
    append_piece(db);
    CHECK(puts("holding") >= 0 && fflush(stdout) == 0 && getchar() == '\n');

    CHECK(holds(db, "key", "mine") && ctdb_losses(ctdb) == 1);
    CHECK(ctdb_queue_next(queue, 0, &event) && event.kind == CTDB_EVENT_LOST);
    ctdb_queue_free(queue);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return 0;
}
