//! A list of calls that is linked through the calls themselves, so that any of them can leave it
//! in constant time.

use ctdb_protocol::FastMap;

use super::call::Call;

/// All calls, by the REQID that they have between daemons.
pub type Calls = FastMap<u32, Call>;

#[derive(Default)]
pub struct CallList {
    first: Option<u32>,
    last: Option<u32>,
}

impl CallList {
    pub fn first(&self) -> Option<u32> {
        self.first
    }

    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn push_back(&mut self, calls: &mut Calls, reqid: u32) {
        self.insert_after(calls, self.last, reqid);
    }

    /// Puts a call that is in no list behind `previous`, or at the front if that is `None`.
    pub fn insert_after(&mut self, calls: &mut Calls, previous: Option<u32>, reqid: u32) {
        let next = previous.map_or(self.first, |previous| calls[&previous].next);
        self.link(calls, previous, Some(reqid));
        self.link(calls, Some(reqid), next);
    }

    pub fn remove(&mut self, calls: &mut Calls, reqid: u32) {
        let Call { previous, next, .. } = calls[&reqid];
        self.link(calls, previous, next);
    }

    /// Puts all of `front` before this list's calls.
    pub fn prepend(&mut self, calls: &mut Calls, front: Self) {
        if !front.is_empty() {
            self.link(calls, front.last, self.first);
            self.first = front.first;
        }
    }

    /// Makes two calls neighbours. `None` stands for an end of the list.
    fn link(&mut self, calls: &mut Calls, previous: Option<u32>, next: Option<u32>) {
        const LISTED: &str = "a listed call is under way";
        match previous {
            Some(previous) => calls.get_mut(&previous).expect(LISTED).next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => calls.get_mut(&next).expect(LISTED).previous = previous,
            None => self.last = previous,
        }
    }
}
