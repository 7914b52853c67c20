//! Targets for the JSON of administrative commands and their answers.

use ctdb_protocol::admin::{Bucket, Incident, NodeStatus, Request, Stats, Status};
use ctdb_protocol::inquiry::{
    Blob, ClientInfo, Contents, Entry, LocateAnswer, Page, Piece, Question, RecordView,
    ScanPosition,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A command survives a round trip, as it must when a daemon relays its question to another.
pub fn admin_request(input: &[u8]) -> bool {
    let Some((request, again)) = read_twice::<Request>(input) else { return false };
    assert_eq!(request, again);
    true
}

/// An answer can be written and read again, and a histogram's quantiles are within its bounds.
pub fn admin_answer(input: &[u8]) -> bool {
    let stats = read_twice::<Stats>(input);
    if let Some((stats, again)) = &stats {
        assert_eq!(stats, again);
        let highest = stats.latency.buckets.iter().map(|bucket| bucket.le_ns).max().unwrap_or(0);
        for quantile in [0.0, 0.5, 1.0].map(|share| stats.latency.quantile(share)).iter().flatten()
        {
            // The interpolation is in floating point, and may round up.
            assert!(quantile.as_nanos() as f64 <= highest as f64 * 1.000_001);
        }
    }
    stats.is_some()
        | read_twice::<Status>(input).is_some()
        | read_twice::<Page<Entry>>(input).is_some()
        | read_twice::<LocateAnswer>(input).is_some()
}

/// The value in `input`, and what comes back after it is written.
fn read_twice<T: Serialize + DeserializeOwned>(input: &[u8]) -> Option<(T, T)> {
    let value = serde_json::from_slice(input).ok()?;
    let again = serde_json::from_slice(&json(&value)).unwrap();
    Some((value, again))
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap()
}

pub fn request_corpus() -> Vec<Vec<u8>> {
    let (generation, db, contents) = (2, 1 << 40, true);
    let keys = vec![Blob("a key".into()), Blob(vec![0xff, 0])];
    let from = || ScanPosition { shard: 1, cursor: keys[1].clone() };
    let questions = [
        Question::Lease,
        Question::Count { generation, from: from() },
        Question::Versions { generation, from: from() },
        Question::List { generation, from: from(), db, contents },
        Question::Locate { generation, db, key: keys[0].clone() },
        Question::Inspect { generation, keys, db, contents },
    ];
    let asks = questions.map(|question| Request::Ask { node: Some(1), question });
    let commands = [Request::Status, Request::Recover, Request::Wipe { db: "files".into() }];
    asks.iter().chain(&commands).map(json).collect()
}

pub fn answer_corpus() -> Vec<Vec<u8>> {
    let mut status = Status::default();
    (status.nodes, status.incidents) = (vec![NodeStatus::default()], vec![Incident::default()]);
    status.last_recovery = Some(Default::default());

    let mut stats = Stats::default();
    for count in 1..4 {
        let mut bucket = Bucket::default();
        (bucket.le_ns, bucket.count, stats.latency.count) = (1000 * count, count, count);
        stats.latency.buckets.push(bucket);
    }
    stats.core.insert("recoveries".into(), 1);

    let piece = Piece { who: ClientInfo { node: 1, pid: 2 }, condition: 3, data: Blob(vec![0xff]) };
    let contents = Contents { rsn: 4, value: Some(Blob("value".into())), pieces: vec![piece] };
    let entry = Entry { key: Blob("key".into()), sighting: RecordView::Whole(contents) };
    let page = Page { items: vec![entry], next: Some(ScanPosition::default()) };
    vec![json(&status), json(&stats), json(&page), json(&LocateAnswer::Elsewhere(1))]
}
