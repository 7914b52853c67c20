//! Targets for updates, listings, watches and published messages.

use bytes::Bytes;
use ctdb_protocol::data::{DataReply, DataRequest, Expect, Update, add};
use ctdb_protocol::persistent::Wire;

use crate::persistent::round_trips;

/// What a client and its daemon send each other survives a round trip, and can be checked.
pub fn data_client(input: &[u8]) -> bool {
    if let Ok(Err(failure)) = DataRequest::from_bytes(input.to_vec().into()).map(|it| it.check()) {
        assert!(!failure.message.is_empty());
    }
    round_trips::<DataRequest>(input) | round_trips::<DataReply>(input)
}

/// An update survives a round trip, and adding to its value can be undone.
pub fn update(input: &[u8]) -> bool {
    let Some(update) = Update::decode(input) else { return false };
    assert_eq!(Update::decode(&update.encode()), Some(update));
    if let Update::Put(_, value) = update
        && let Ok(sum) = add(value, 1)
    {
        assert_eq!(add(Some(&sum), -1), add(value, 0));
    }
    true
}

pub fn client_corpus() -> Vec<Vec<u8>> {
    let (key, topic) = (|| Bytes::from("job/1"), || "news".to_owned());
    let requests = [
        DataRequest::List { prefix: key(), after: Some(key()), is_persistent: true },
        DataRequest::Publish { topic: topic(), message: key() },
        DataRequest::Subscribe { feed: 1, topic: topic() },
        DataRequest::Watch { feed: 1, prefix: key() },
        DataRequest::Take { feed: 1 },
        DataRequest::Close { feed: 1 },
        DataRequest::Changes { prefix: key(), position: Some(7) },
        DataRequest::Increment { key: key(), amount: 7 },
    ];
    let replies = [
        DataReply::Done,
        DataReply::Keys { keys: vec![(key(), true), (key(), false)], next: Some(key()) },
        DataReply::Items { missed: 1, items: vec![key(), key()], position: 7 },
    ];
    let encoded = requests.iter().map(Wire::to_bytes).chain(replies.iter().map(Wire::to_bytes));
    encoded.map(Vec::from).collect()
}

pub fn update_corpus() -> Vec<Vec<u8>> {
    let updates = [
        Update::Put(Expect::Missing, Some(b"9223372036854775806")),
        Update::Put(Expect::Value(b"old"), Some(b"-1")),
        Update::Put(Expect::Rsn(7), None),
        Update::Add(-1),
    ];
    updates.map(Update::encode).into()
}
