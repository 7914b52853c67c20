/* Conditions that show what the daemon hands to a plug-in. */
#include <ctdb.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

/* Admits a piece only if it spells out the record: its value, and every field of its last piece. */
int describes(const ctdb_view *record, ctdb_data data, size_t *obstacle, void *private_data)
{
    char text[256];
    int length = snprintf(text, sizeof text, "%d %.*s %zu", record->has_value,
                          (int)record->value.len, (const char *)record->value.ptr,
                          record->piece_count);

    if (record->piece_count > 0) {
        const ctdb_piece *last = &record->pieces[record->piece_count - 1];
        length += snprintf(text + length, sizeof text - length, " %.*s %" PRIu64 " %u %u %u",
                           (int)last->data.len, (const char *)last->data.ptr, last->owner,
                           last->node, last->pid, last->condition_id);
    }
    *obstacle = record->piece_count; /* There is no such piece, which the daemon must notice. */
    return !private_data && data.len == (size_t)length && !memcmp(text, data.ptr, data.len)
               ? CTDB_ADMIT
               : CTDB_REFUSE;
}

#ifdef UNLINKED
void found_nowhere(void);
void needs_more(void) { found_nowhere(); }
#endif
