/*
 * A condition of the program's own, and an append that waits for it in a poll() loop.
 *
 *     cc event_loop.c $(pkg-config --cflags --libs ctdb)
 */
#include <ctdb.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

enum { READERS_OR_WRITER = 1 };

/* A piece is "r" or "w". Readers may share, and a writer may not. */
static int readers_or_writer(const ctdb_view *record, ctdb_data data, size_t *obstacle, void *unused)
{
    (void)unused;
    if (data.len != 1)
        return CTDB_MALFORMED;
    for (size_t i = 0; i < record->piece_count; i++) {
        const ctdb_piece *held = &record->pieces[i];
        if (held->condition_id == READERS_OR_WRITER &&
            (*(const char *)data.ptr == 'w' || *(const char *)held->data.ptr == 'w')) {
            *obstacle = i;
            return CTDB_REFUSE;
        }
    }
    return CTDB_ADMIT;
}

static void check(ctdb_status status)
{
    if (status != CTDB_OK) {
        fprintf(stderr, "%s\n", ctdb_last_error());
        exit(1);
    }
}

int main(void)
{
    enum { WRITER_ENTERS, READER_LEAVES };
    ctdb_data key = ctdb_string("volume"), reader = ctdb_string("r"), writer = ctdb_string("w");
    ctdb_context *ctdb;
    ctdb_db *db;
    ctdb_queue *queue;
    ctdb_event event;

    check(ctdb_init(NULL, &ctdb));
    check(ctdb_attach(ctdb, "examples", &db));
    check(ctdb_set_conditional(db, readers_or_writer, READERS_OR_WRITER, NULL));
    check(ctdb_conditional_append(db, READERS_OR_WRITER, key, reader, 0));

    check(ctdb_queue_new(ctdb, &queue));
    check(ctdb_submit_conditional_append(queue, WRITER_ENTERS, db, READERS_OR_WRITER, key, writer,
                                         30000));
    check(ctdb_submit_remove_and_trigger(queue, READER_LEAVES, db, READERS_OR_WRITER, key, reader));
    ctdb_queue_flush(queue);

    while (ctdb_queue_pending(queue) > 0) {
        struct pollfd readable = { .fd = ctdb_queue_fd(queue), .events = POLLIN };
        poll(&readable, 1, -1);
        while (ctdb_queue_next(queue, 0, &event)) {
            check(event.status);
            if (event.kind == CTDB_EVENT_COMPLETED)
                puts(event.tag == WRITER_ENTERS ? "the writer is in" : "the reader has left");
        }
    }

    ctdb_queue_free(queue);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return 0;
}
