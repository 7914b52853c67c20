/* Makes atomic changes, lists and watches a prefix, and passes a message. */
#include "check.h"

#include <poll.h>

static bool is(ctdb_data data, const char *text)
{
    return data.len == strlen(text) && memcmp(data.ptr, text, data.len) == 0;
}

int main(void)
{
    ctdb_context *ctdb;
    ctdb_db *db;
    ctdb_queue *queue;
    ctdb_keys *keys;
    ctdb_watcher *watcher;
    ctdb_subscription *news;
    ctdb_event event;
    ctdb_change change;
    ctdb_delivery delivery;
    ctdb_data bytes;
    int64_t sum;
    bool found;

    alarm(DEADLINE_S);
    OK(ctdb_init(NULL, &ctdb));
    OK(ctdb_attach(ctdb, "data", &db));
    OK(ctdb_queue_new(ctdb, &queue));

    OK(ctdb_store_if(db, S("job/b"), S("new"), ctdb_if_missing()));
    CHECK(ctdb_store_if(db, S("job/b"), S("x"), ctdb_if_missing()) == CTDB_ERR_UNMET);
    CHECK(ctdb_delete_if(db, S("job/b"), ctdb_if_rsn(1)) == CTDB_ERR_UNMET);
    OK(ctdb_store_if(db, S("job/b"), S("40"), ctdb_if_value(S("new"))));
    OK(ctdb_increment(db, S("job/b"), 1, &sum));
    CHECK(sum == 41);
    OK(ctdb_submit_increment(queue, 1, db, S("job/b"), 1));
    CHECK(ctdb_queue_next(queue, CTDB_FOREVER, &event) && event.status == CTDB_OK);
    CHECK(ctdb_record_value(event.record, &bytes) && is(bytes, "42"));
    ctdb_record_free(event.record);

    OK(ctdb_list(db, S("job/"), &keys));
    OK(ctdb_keys_next(keys, &bytes, &found));
    CHECK(found && is(bytes, "job/b"));
    OK(ctdb_keys_next(keys, &bytes, &found));
    CHECK(!found);
    OK(ctdb_keys_after(keys, S("job/a")));
    OK(ctdb_keys_next(keys, &bytes, &found));
    CHECK(found && is(bytes, "job/b"));
    OK(ctdb_keys_after(keys, bytes));
    OK(ctdb_keys_next(keys, &bytes, &found));
    CHECK(!found);

    OK(ctdb_watch_prefix(db, S("job/a"), &watcher));
    OK(ctdb_watcher_next(watcher, CTDB_FOREVER, &change));
    CHECK(change.kind == CTDB_CAUGHT_UP && change.record == NULL);
    OK(ctdb_store(db, S("job/a1"), S("")));
    OK(ctdb_watcher_next(watcher, CTDB_FOREVER, &change));
    CHECK(change.kind == CTDB_CHANGED && is(change.key, "job/a1"));
    ctdb_record_free(change.record);

    OK(ctdb_subscribe(ctdb, "news", &news));
    CHECK(ctdb_subscription_next(news, 0, &delivery) == CTDB_ERR_TIMEOUT);
    CHECK(ctdb_publish(ctdb, "", S("hello")) == CTDB_ERR_INVALID);
    OK(ctdb_publish(ctdb, "news", S("hello")));
    struct pollfd ready = {ctdb_subscription_fd(news), POLLIN, 0};
    do
        CHECK(poll(&ready, 1, -1) == 1);
    while (ctdb_subscription_next(news, 0, &delivery) == CTDB_ERR_TIMEOUT);
    CHECK(delivery.missed == 0 && is(delivery.message, "hello"));

    ctdb_unsubscribe(news);
    ctdb_watcher_free(watcher);
    ctdb_keys_free(keys);
    ctdb_queue_free(queue);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return puts("done") < 0;
}
