/* Takes fair locks and POSIX byte-range locks, by blocking calls and through a queue. */
#include "check.h"

#include <sys/wait.h>

static ctdb_status next(ctdb_queue *queue, uint64_t tag)
{
    ctdb_event event;
    CHECK(ctdb_queue_next(queue, DEADLINE_MS, &event) && event.tag == tag);
    return event.status;
}

static void elect(ctdb_context *ctdb, ctdb_db *db)
{
    ctdb_lock_options one = {.value = S("one")}, two = {.value = S("two")}, later = {.reserved = {1}};
    ctdb_lock *first, *second;
    ctdb_holders *seen, *now;
    ctdb_holder holder;
    ctdb_queue *queue;
    int child;

    CHECK(ctdb_lock_acquire(db, S("leader"), &later, 0, &first) == CTDB_ERR_INVALID);
    OK(ctdb_lock_acquire(db, S("leader"), &one, 0, &first));
    CHECK(ctdb_lock_acquire(db, S("leader"), &one, 0, &second) == CTDB_ERR_CONFLICT && !second);
    if (fork() == 0) {
        CHECK(ctdb_lock_check(first) == CTDB_ERR_NOT_LOCKED);
        ctdb_lock_free(first);
        _exit(0);
    }
    CHECK(wait(&child) > 0 && child == 0);
    OK(ctdb_lock_renew(first));
    OK(ctdb_get_holders(db, S("leader"), NULL, 0, &seen));
    CHECK(ctdb_holders_get(seen, 0, &holder) && !ctdb_holders_get(seen, 1, NULL));
    CHECK(equals(holder.value, "one") && holder.token == ctdb_lock_token(first));

    OK(ctdb_queue_new(ctdb, &queue));
    OK(ctdb_submit_lock_acquire(queue, 1, db, S("leader"), &two, CTDB_FOREVER));
    OK(ctdb_lock_release(first));
    OK(next(queue, 1));
    CHECK((second = ctdb_queue_take_lock(queue)) && ctdb_lock_token(second) > holder.token);
    OK(ctdb_get_holders(db, S("leader"), seen, DEADLINE_MS, &now));
    CHECK(ctdb_holders_get(now, 0, &holder) && equals(holder.value, "two"));
    OK(ctdb_submit_lock_renew(queue, 2, second));
    OK(next(queue, 2));
    OK(ctdb_submit_lock_release(queue, 3, second));
    OK(next(queue, 3));
    OK(ctdb_submit_lock_wait_for_loss(queue, 4, second));
    CHECK(next(queue, 4) == CTDB_ERR_NOT_LOCKED);
    CHECK(ctdb_lock_wait_for_loss(first, DEADLINE_MS) == CTDB_ERR_NOT_LOCKED);

    ctdb_queue_free(queue);
    ctdb_holders_free(seen);
    ctdb_holders_free(now);
    ctdb_lock_free(first);
    ctdb_lock_free(second);
}

static void lock_two(ctdb_db *db)
{
    ctdb_data keys[] = {S("b"), S("a"), S("b")};
    ctdb_lock *locks[3];
    ctdb_db *records;
    ctdb_record *record;
    ctdb_holders *holders;

    CHECK(ctdb_lock_acquire_all(db, keys, 3, NULL, 0, locks) == CTDB_ERR_INVALID && !locks[2]);
    CHECK(ctdb_lock_acquire_all(db, NULL, 2, NULL, 0, locks) == CTDB_ERR_INVALID);
    OK(ctdb_lock_acquire_all(db, keys, 2, NULL, 0, locks));
    ctdb_lock_free(locks[1]);
    OK(ctdb_attach_lock_records(db, &records));
    OK(ctdb_fetch(records, S("b"), &record));
    OK(ctdb_record_holders(record, &holders));
    CHECK(ctdb_holders_get(holders, 0, NULL));
    ctdb_holders_free(holders);
    ctdb_record_free(record);
    ctdb_detach(records);
    ctdb_lock_free(locks[0]);
}

static void split_a_range(ctdb_db *db)
{
    ctdb_ranges *mine, *theirs;
    ctdb_piece piece;
    ctdb_byte_range range;

    OK(ctdb_ranges_new(db, S("file"), &mine));
    OK(ctdb_ranges_new(db, S("file"), &theirs));
    CHECK(ctdb_ranges_lock(mine, 0, 0, true, 0) == CTDB_ERR_INVALID);
    OK(ctdb_ranges_lock(mine, 0, 0, CTDB_RANGE_EXCLUSIVE, 0));
    OK(ctdb_ranges_unlock(mine, 10, 10));
    OK(ctdb_ranges_lock(theirs, 10, 10, CTDB_RANGE_EXCLUSIVE, 0));
    CHECK(ctdb_ranges_test(theirs, 10, 11, CTDB_RANGE_SHARED) == CTDB_ERR_CONFLICT);
    CHECK(ctdb_last_conflict(&piece) && piece.condition_id == CTDB_POSIX_RANGE);
    CHECK(ctdb_byte_range_decode(piece.data, &range) && range.offset == 20 && range.length == 0);
    ctdb_ranges_free(mine);
    ctdb_ranges_free(theirs);
}

int main(void)
{
    ctdb_context *ctdb;
    ctdb_db *db;

    alarm(DEADLINE_S);
    OK(ctdb_init(NULL, &ctdb));
    OK(ctdb_attach(ctdb, "jobs", &db));
    elect(ctdb, db);
    lock_two(db);
    split_a_range(db);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return puts("done") < 0;
}
