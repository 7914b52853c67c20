/* Every call, by the bypass and by the socket, with good and bad arguments. */
#include "check.h"

static void values(ctdb_db *db)
{
    ctdb_record *record, *rival;
    ctdb_data key = S("value"), value;

    OK(ctdb_store(db, key, S("hello, world")));
    OK(ctdb_fetch_locked(db, key, &record));
    OK(ctdb_set_timeout(db, 0));
    CHECK(ctdb_fetch_locked(db, key, &rival) == CTDB_ERR_TIMEOUT && rival == NULL);
    OK(ctdb_set_timeout(db, DEADLINE_MS));
    CHECK(ctdb_record_value(record, &value));
    value.len = 5; /* The new value lies in the record that the call frees. */
    OK(ctdb_store_unlock(record, &value));
    CHECK(holds(db, "value", "hello"));

    OK(ctdb_fetch_locked(db, key, &record));
    uint64_t seen = ctdb_record_rsn(record);
    OK(ctdb_store_unlock(record, NULL));
    OK(ctdb_watch(db, key, seen, CTDB_FOREVER, &record));
    CHECK(!ctdb_record_exists(record) && !ctdb_record_value(record, &value));
    CHECK(ctdb_unlock(record) == CTDB_ERR_INVALID);

    OK(ctdb_fetch_locked(db, key, &record));
    OK(ctdb_store_unlock(record, &(ctdb_data){ NULL, 0 }));
    OK(ctdb_fetch_locked(db, key, &record));
    CHECK(ctdb_record_value(record, &value) && value.len == 0);
    ctdb_record_free(record);
    OK(ctdb_fetch_locked(db, key, &record));
    OK(ctdb_unlock(record));
    OK(ctdb_delete(db, key));
}

static void files(ctdb_context *ctdb, ctdb_db *db)
{
    ctdb_piece_buffer buffer;
    ctdb_share_mode mode = { .handle = 1, .access = 3, .share = 0 };
    ctdb_byte_range range = { .handle = 1, .offset = 10, .length = 5, .exclusive = true };
    ctdb_data key = S("file"), open = ctdb_share_mode_encode(mode, &buffer);
    ctdb_record *record;
    ctdb_piece piece;
    uint64_t self;

    OK(ctdb_client_id(ctdb, &self));
    OK(ctdb_conditional_append(db, CTDB_SHARE_MODE, key, open, 0));
    CHECK(ctdb_conditional_append(db, CTDB_SHARE_MODE, key, open, 10) == CTDB_ERR_CONFLICT);
    CHECK(ctdb_last_conflict(&piece) && piece.pid == (uint32_t)getpid() && piece.owner == self);
    CHECK(ctdb_share_mode_decode(piece.data, &mode) && mode.access == 3);
    CHECK(strstr(ctdb_last_error(), "on node 0") != NULL);
    OK(ctdb_remove_and_trigger(db, CTDB_SHARE_MODE, key, open));
    CHECK(ctdb_remove_and_trigger(db, CTDB_SHARE_MODE, key, open) == CTDB_ERR_NOT_HELD);
    CHECK(!ctdb_last_conflict(&piece));

    OK(ctdb_conditional_append(db, CTDB_BYTE_RANGE, key, ctdb_byte_range_encode(range, &buffer), 0));
    OK(ctdb_fetch(db, key, &record));
    CHECK(ctdb_record_piece_count(record) == 1 && !ctdb_record_piece(record, 1, &piece));
    CHECK(ctdb_record_piece(record, 0, &piece) && piece.condition_id == CTDB_BYTE_RANGE);
    CHECK(ctdb_byte_range_decode(piece.data, &range) && range.offset == 10 && range.exclusive);
    ctdb_record_free(record);
    OK(ctdb_delete(db, key));
}

static int below_limit(const ctdb_view *record, ctdb_data data, size_t *obstacle, void *limit)
{
    if (data.len == 0 || !record->has_value || !equals(record->value, "base"))
        return CTDB_MALFORMED;
    for (*obstacle = 0; *obstacle < record->piece_count; ++*obstacle) {
        if (*(const char *)record->pieces[*obstacle].data.ptr == *(char *)limit)
            return CTDB_REFUSE;
    }
    return CTDB_ADMIT;
}

static void own_condition(ctdb_db *db)
{
    static char limit = 'z';
    ctdb_data key = S("letters");
    ctdb_piece piece;

    CHECK(ctdb_conditional_append(db, 5, key, S("a"), 0) == CTDB_ERR_UNKNOWN_CONDITION);
    CHECK(ctdb_set_conditional(db, below_limit, CTDB_UNIQUE, &limit) == CTDB_ERR_INVALID);
    OK(ctdb_set_conditional(db, below_limit, 5, &limit));
    OK(ctdb_store(db, key, S("base")));
    for (char letter = 'a'; letter <= limit; letter++)
        OK(ctdb_conditional_append(db, 5, key, (ctdb_data){ &letter, 1 }, 0));
    CHECK(ctdb_conditional_append(db, 5, key, S("!"), 0) == CTDB_ERR_CONFLICT);
    CHECK(ctdb_last_conflict(&piece) && equals(piece.data, "z"));
    CHECK(ctdb_conditional_append(db, 5, key, S(""), 0) == CTDB_ERR_INVALID);
    OK(ctdb_delete(db, key));
}

static ctdb_record *completes(ctdb_queue *queue, uint64_t tag, ctdb_status status)
{
    ctdb_event event;
    CHECK(ctdb_queue_next(queue, DEADLINE_MS, &event) && event.kind == CTDB_EVENT_COMPLETED);
    CHECK(event.tag == tag && event.status == status);
    return event.record;
}

static void queued(ctdb_context *ctdb, ctdb_db *db)
{
    ctdb_data key = S("queued"), value = S("new");
    uint32_t mutex = ctdb_at_most(1);
    ctdb_record *record;
    ctdb_queue *queue;

    OK(ctdb_queue_new(ctdb, &queue));
    CHECK(ctdb_queue_fd(queue) >= 0);
    OK(ctdb_submit_store(queue, 1, db, key, S("old")));
    CHECK(ctdb_queue_pending(queue) == 1 && completes(queue, 1, CTDB_OK) == NULL);
    OK(ctdb_submit_fetch_locked(queue, 2, db, key));
    record = completes(queue, 2, CTDB_OK);
    uint64_t seen = ctdb_record_rsn(record);
    OK(ctdb_submit_store_unlock(queue, 3, record, &value));
    completes(queue, 3, CTDB_OK);
    OK(ctdb_submit_watch(queue, 4, db, key, seen, DEADLINE_MS));
    record = completes(queue, 4, CTDB_OK);
    CHECK(equals(ctdb_record_bytes(record), "new"));
    ctdb_record_free(record);
    OK(ctdb_submit_fetch_locked(queue, 5, db, key));
    OK(ctdb_submit_unlock(queue, 6, completes(queue, 5, CTDB_OK)));
    completes(queue, 6, CTDB_OK);

    OK(ctdb_conditional_append(db, mutex, key, value, 0));
    OK(ctdb_submit_conditional_append(queue, 7, db, mutex, key, value, DEADLINE_MS));
    ctdb_queue_flush(queue);
    ctdb_queue_cancel(queue, 7);
    completes(queue, 7, CTDB_ERR_CANCELLED);
    OK(ctdb_submit_remove_and_trigger(queue, 8, db, mutex, key, value));
    completes(queue, 8, CTDB_OK);
    OK(ctdb_submit_delete(queue, 9, db, key));
    completes(queue, 9, CTDB_OK);
    OK(ctdb_submit_fetch(queue, 10, db, key)); /* The queue must free this uncollected result. */
    ctdb_queue_free(queue);
}

static void bad_arguments(ctdb_context *ctdb, ctdb_db *db)
{
    ctdb_context *no_context;
    ctdb_db *no_db;
    ctdb_record *record;

    CHECK(ctdb_init_with(NULL, &(ctdb_setting){ 999, 0 }, 1, &no_context) == CTDB_ERR_INVALID);
    CHECK(ctdb_init_with(NULL, NULL, 1, &no_context) == CTDB_ERR_INVALID && no_context == NULL);
    CHECK(ctdb_attach(ctdb, "\xff", &no_db) == CTDB_ERR_INVALID && no_db == NULL);
    CHECK(ctdb_attach(ctdb, NULL, &no_db) == CTDB_ERR_INVALID);
    CHECK(ctdb_fetch(NULL, S("key"), &record) == CTDB_ERR_INVALID);
    CHECK(ctdb_fetch(db, S("key"), NULL) == CTDB_ERR_INVALID);
    CHECK(ctdb_fetch(db, (ctdb_data){ NULL, 1 }, &record) == CTDB_ERR_INVALID);
    CHECK(strcmp(ctdb_last_error(), "`key` is NULL") == 0);
    CHECK(ctdb_store(db, S("key"), (ctdb_data){ "", (size_t)-1 }) == CTDB_ERR_TOO_LARGE);
    CHECK(ctdb_store_unlock(NULL, NULL) == CTDB_ERR_INVALID);
    CHECK(ctdb_set_conditional(db, NULL, 1, NULL) == CTDB_ERR_INVALID);
    CHECK(ctdb_queue_fd(NULL) == -1);
    CHECK(strcmp(ctdb_strerror(CTDB_ERR_TIMEOUT), "timed out") == 0);
    CHECK(strcmp(ctdb_strerror(-1), "unknown status") == 0);
    ctdb_free(NULL), ctdb_detach(NULL), ctdb_record_free(NULL), ctdb_queue_free(NULL);
}

int main(void)
{
    alarm(DEADLINE_S);
    for (uint32_t bypass = 0; bypass <= 1; bypass++) {
        ctdb_setting settings[] = { { CTDB_BYPASS, bypass }, { CTDB_POLL_US, 0 } };
        ctdb_context *ctdb;
        ctdb_db *db;

        OK(ctdb_init_with(NULL, settings, 2, &ctdb));
        OK(ctdb_attach(ctdb, "calls", &db));
        OK(ctdb_set_lock_timeout(db, DEADLINE_MS));
        values(db);
        files(ctdb, db);
        own_condition(db);
        queued(ctdb, db);
        bad_arguments(ctdb, db);
        CHECK((ctdb_bypass_count(ctdb) > 0) == bypass && ctdb_socket_count(ctdb) > 0);

        ctdb_free(ctdb);
        CHECK(holds(db, "value", ""));
        ctdb_detach(db);
    }
    return 0;
}
