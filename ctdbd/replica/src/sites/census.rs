//! Learns what every site that shares a database has seen of it, from receipts that the sites
//! pass on. The receipts also show the graph of links, so a site that is unlinked stops counting.
//!
//! A receipt is taken only once this site has all that it covers. So when every receipt covers a
//! delete, every write that was concurrent with it has arrived, and its tombstone can go.

use std::collections::{BTreeMap, VecDeque};

use super::message::Receipt;
use crate::linked::Seen;
use crate::linked::config::{MAX_LINKS, is_site_name};

/// The most sites that are counted. With more, tombstones go only when they have waited in vain.
const MAX_SITES: usize = 256;

#[derive(Default)]
pub struct Census {
    /// The receipts of the sites that this one is linked with, directly or not, and its own.
    receipts: BTreeMap<u32, Receipt>,
    /// Whether every one of those sites has a receipt here.
    is_complete: bool,
}

impl Census {
    /// Takes this site's `own` receipt, whose number is a suggestion, and those that peers offer.
    pub fn update<'a>(&mut self, mut own: Receipt, offered: impl Iterator<Item = &'a Receipt>) {
        let me = own.site;
        let old = self.receipts.remove(&me);
        let mut highest = old.as_ref().map_or(0, |old| old.number);
        for receipt in offered.filter(|it| is_site_name(&it.name) && it.peers.len() <= MAX_LINKS) {
            let is_newer =
                self.receipts.get(&receipt.site).is_none_or(|it| it.number < receipt.number);
            if receipt.site == me {
                // An earlier agent of this site may have had a clock that was ahead.
                highest = highest.max(receipt.number);
            } else if is_newer && own.seen.includes(&receipt.seen) {
                self.receipts.insert(receipt.site, receipt.clone());
            }
        }
        let suggested = std::mem::replace(&mut own.number, highest);
        if old.as_ref() != Some(&own) {
            own.number = suggested.max(highest.saturating_add(1));
        }
        self.receipts.insert(me, own);

        let (mut all, mut queue) = (std::mem::take(&mut self.receipts), VecDeque::from([me]));
        self.is_complete = true;
        while let Some(site) = queue.pop_front() {
            match all.remove(&site).filter(|_| self.receipts.len() < MAX_SITES) {
                Some(receipt) => {
                    queue.extend(&receipt.peers);
                    self.receipts.insert(site, receipt);
                }
                None => self.is_complete &= self.receipts.contains_key(&site),
            }
        }
    }

    pub fn receipts(&self) -> impl Iterator<Item = &Receipt> {
        self.receipts.values()
    }

    /// The commits that every site is known to have.
    pub fn common(&self) -> Seen {
        let mut all = self.receipts().filter(|_| self.is_complete).map(|it| &it.seen);
        let mut common = all.next().cloned().unwrap_or_default();
        all.for_each(|seen| common.meet(seen));
        common
    }
}
