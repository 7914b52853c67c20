/*
 * A condition for the daemon to load, or for a client to give to ctdb_set_conditional().
 *
 * A record's value is one byte, which is its quota. Each piece is one byte, the amount that it
 * uses. A piece is admitted if the amounts, with its own, add up to no more than the quota.
 *
 *     cc -shared -fPIC -o quota.so quota.c $(pkg-config --cflags ctdb)
 */
#include <ctdb.h>

static unsigned amount(ctdb_data data)
{
    return data.len == 1 ? *(const unsigned char *)data.ptr : 0;
}

int within_quota(const ctdb_view *record, ctdb_data data, size_t *obstacle, void *private_data)
{
    unsigned total = amount(data);

    (void)private_data; /* The daemon passes NULL. */
    if (data.len != 1)
        return CTDB_MALFORMED;
    for (size_t i = 0; i < record->piece_count; i++) {
        total += amount(record->pieces[i].data);
        *obstacle = i;
    }
    return total <= amount(record->value) ? CTDB_ADMIT : CTDB_REFUSE;
}
