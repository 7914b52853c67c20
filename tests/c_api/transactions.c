/* Creates a persistent database, and commits transactions on it. */
#include "check.h"

int main(void)
{
    ctdb_context *ctdb;
    ctdb_db *db;
    ctdb_transaction *first, *rename;
    uint64_t rsn;

    alarm(DEADLINE_S);
    OK(ctdb_init_with(NULL, NULL, 0, &ctdb));
    OK(ctdb_create_persistent(ctdb, "users", &db));
    CHECK(ctdb_is_persistent(db));

    OK(ctdb_transaction_new(&first));
    OK(ctdb_transaction_expect_rsn(first, S("alice"), 0));
    OK(ctdb_transaction_store(first, S("alice"), S("1000")));
    OK(ctdb_commit(db, first, &rsn));
    CHECK(ctdb_commit(db, first, NULL) == CTDB_ERR_UNMET);

    OK(ctdb_transaction_new(&rename));
    OK(ctdb_transaction_expect_rsn(rename, S("alice"), rsn));
    OK(ctdb_transaction_expect(rename, S("alice"), S("1000")));
    OK(ctdb_transaction_delete(rename, S("alice")));
    OK(ctdb_transaction_store(rename, S("alicia"), S("1000")));
    OK(ctdb_commit(db, rename, NULL));
    CHECK(holds(db, "alice", "") && holds(db, "alicia", "1000"));
    CHECK(ctdb_commit(db, NULL, NULL) == CTDB_ERR_INVALID);

    ctdb_transaction_free(first);
    ctdb_transaction_free(rename);
    ctdb_detach(db);
    ctdb_free(ctdb);
    return puts("done") < 0;
}
