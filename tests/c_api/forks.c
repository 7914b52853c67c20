/* A server that forks a child for each connection, while its threads use the same client. */
#include "check.h"
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/wait.h>

enum { THREADS = 3, CHILDREN = 40 };

static ctdb_context *ctdb;
static ctdb_db *db;
static atomic_bool stop;
static atomic_ulong increments;

static unsigned long increment(void)
{
    unsigned long count = 0;
    ctdb_record *record;
    ctdb_data value;

    OK(ctdb_fetch_locked(db, S("counter"), &record));
    if (ctdb_record_value(record, &value))
        memcpy(&count, value.ptr, sizeof count);
    count++;
    OK(ctdb_store_unlock(record, &(ctdb_data){ &count, sizeof count }));
    return count;
}

/* New keys go through the socket, so some forks happen while the socket's mutex is held. */
static void *work(void *unused)
{
    while (!stop) {
        unsigned long count = increment();
        increments++;
        OK(ctdb_delete(db, (ctdb_data){ &count, sizeof count }));
    }
    return unused;
}

static void must_not_run(void *unused)
{
    (void)unused;
    CHECK(!"a fork is no loss");
}

static void serve(int number, ctdb_record *locked, ctdb_queue *queue)
{
    alarm(DEADLINE_S);
    if (number % 2)
        CHECK(ctdb_store_unlock(locked, NULL) == CTDB_ERR_NOT_LOCKED);
    else
        ctdb_record_free(locked);
    CHECK(ctdb_submit_fetch(queue, 0, db, S("key")) == CTDB_ERR_INVALID);
    ctdb_queue_free(queue);

    if (number % 4) {
        CHECK(ctdb_socket_count(ctdb) == 0);
        CHECK(ctdb_remove_and_trigger(db, CTDB_UNIQUE, S("parent"), S("p")) == CTDB_ERR_NOT_HELD);
        /* No child removes this piece. The next append is granted when the holder exits. */
        OK(ctdb_conditional_append(db, ctdb_at_most(1), S("turn"), S(""), DEADLINE_MS));
        increment();
        CHECK(ctdb_losses(ctdb) == 0);
    }
    if (number % 3 == 0 || number % 4 == 0) {
        ctdb_detach(db);
        ctdb_free(ctdb);
    }
    _exit(0);
}

/* A child that never touches the library must not keep its parent's connection open. */
static void an_idle_child_holds_nothing(void)
{
    ctdb_context *brief;
    ctdb_db *brief_db;
    int until_closed[2];
    char byte;

    OK(ctdb_init(NULL, &brief));
    OK(ctdb_attach(brief, "forks", &brief_db));
    OK(ctdb_conditional_append(brief_db, CTDB_UNIQUE, S("brief"), S(""), 0));
    CHECK(pipe(until_closed) == 0);
    if (fork() == 0)
        _exit(close(until_closed[1]) || read(until_closed[0], &byte, 1));
    ctdb_detach(brief_db);
    ctdb_free(brief);
    OK(ctdb_conditional_append(db, CTDB_UNIQUE, S("brief"), S(""), DEADLINE_MS));
    CHECK(close(until_closed[1]) == 0 && wait(NULL) > 0);
}

int main(void)
{
    pthread_t threads[THREADS];
    ctdb_record *locked;
    ctdb_queue *queue;
    int status;

    alarm(DEADLINE_S);
    OK(ctdb_init(NULL, &ctdb));
    OK(ctdb_attach(ctdb, "forks", &db));
    OK(ctdb_set_timeout(db, DEADLINE_MS));
    OK(ctdb_set_lock_timeout(db, DEADLINE_MS));
    OK(ctdb_set_recovery(ctdb, must_not_run, NULL));
    OK(ctdb_queue_new(ctdb, &queue));
    OK(ctdb_conditional_append(db, CTDB_UNIQUE, S("parent"), S("p"), 0));
    OK(ctdb_fetch_locked(db, S("locked"), &locked));

    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_create(&threads[i], NULL, work, NULL) == 0);
    for (int number = 0; number < CHILDREN; number++) {
        if (fork() == 0)
            serve(number, locked, queue);
    }
    for (int number = 0; number < CHILDREN; number++)
        CHECK(wait(&status) > 0 && status == 0);
    stop = true;
    for (int i = 0; i < THREADS; i++)
        CHECK(pthread_join(threads[i], NULL) == 0);

    CHECK(increment() == increments + CHILDREN * 3 / 4 + 1);
    OK(ctdb_unlock(locked));
    OK(ctdb_remove_and_trigger(db, CTDB_UNIQUE, S("parent"), S("p")));
    an_idle_child_holds_nothing();
    for (int number = 1; number < 32; number++) {
        struct sigaction action;
        CHECK(sigaction(number, NULL, &action) == 0);
        CHECK(action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN);
    }
    puts("done");
    return 0;
}
