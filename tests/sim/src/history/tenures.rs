//! What the holders of fair locks believed, and a checker of it against the locks' promises.

use serde::{Deserialize, Serialize};

/// One grant of a fair lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tenure {
    /// The lock.
    pub key: u64,
    /// Whether the lock was taken shared.
    pub shared: bool,
    /// The fencing token.
    pub token: u64,
    /// A time before the client asked for the lock.
    pub asked: u64,
    /// A time by which the client had the place in line that was granted.
    pub in_line: u64,
    /// A time by which the lock had been granted.
    pub granted: u64,
    /// The last time at which the library let the client believe that it held the lock, or `asked`.
    pub believed: u64,
}

impl Tenure {
    /// Checks that the tokens of each key are in the order of the line, and that nobody still
    /// believed to hold a lock when a rival with a higher token had been granted it. So rivals never
    /// overlap, their tokens grow, and nobody is passed over.
    pub fn check_all(tenures: &[Self]) -> Result<(), String> {
        let mut sorted = Vec::from_iter(tenures);
        sorted.sort_by_key(|it| (it.key, it.token));
        for line in sorted.chunk_by(|a, b| a.key == b.key) {
            // Of those ahead: who asked last, who believed longest, and which exclusive one did.
            let [mut asker, mut holder, mut writer] = [None::<&Self>; 3];
            for (place, &it) in line.iter().enumerate() {
                if let Some(twin) = line[..place].last().filter(|ahead| ahead.token == it.token) {
                    return Err(format!("two grants have one token\n{twin:?}\n{it:?}"));
                }
                let rival = if it.shared { writer } else { holder };
                if let Some(rival) = rival.filter(|rival| rival.believed > it.granted) {
                    let why = "a lock was held after a rival with a higher token had been granted";
                    return Err(format!("{why}\n{rival:?}\n{it:?}"));
                }
                if let Some(late) = asker.filter(|ahead| ahead.asked > it.in_line) {
                    return Err(format!("a later request got ahead in a line\n{late:?}\n{it:?}"));
                }
                asker = asker.into_iter().chain([it]).max_by_key(|it| it.asked);
                holder = holder.into_iter().chain([it]).max_by_key(|it| it.believed);
                let exclusive = (!it.shared).then_some(it);
                writer = writer.into_iter().chain(exclusive).max_by_key(|it| it.believed);
            }
        }
        Ok(())
    }
}
