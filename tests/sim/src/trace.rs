//! A readable account of a run: the simulator's own events, and everything that the cores log.

use std::cell::{Cell, RefCell};
use std::fmt::{self, Write};
use std::sync::Once;
use std::time::Duration;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};

/// A line is cut off after this many characters.
const MAX_LINE: usize = 600;

thread_local! {
    static TEXT: RefCell<Option<String>> = const { RefCell::new(None) };
    static CONTEXT: Cell<(Duration, Option<usize>)> = const { Cell::new((Duration::ZERO, None)) };
}

/// Runs `run`, and also returns the trace of what it simulated on this thread.
pub fn record<T>(run: impl FnOnce() -> T) -> (T, String) {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        tracing::subscriber::set_global_default(Recorder)
            .expect("no other subscriber is installed");
    });
    TEXT.set(Some(String::new()));
    (run(), TEXT.take().unwrap_or_default())
}

/// Sets the time and the node that the next lines of the trace begin with.
pub(crate) fn set_context(now: Duration, node: Option<usize>) {
    CONTEXT.set((now, node));
}

/// Writes each event that is logged on a recording thread into that thread's text.
struct Recorder;

impl Subscriber for Recorder {
    fn register_callsite(&self, _: &Metadata) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, _: &Metadata) -> bool {
        TEXT.with_borrow(Option::is_some)
    }

    fn event(&self, event: &Event) {
        let (now, node) = CONTEXT.get();
        let place = node.map_or(String::new(), |node| format!("node {node}"));
        let mut line = format!("{:10.6} {place:7}", now.as_secs_f64());
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
            write!(line, " {value:?}").expect("a string takes any text");
        });
        let line = line.chars().take(MAX_LINE).chain(['\n']);
        TEXT.with_borrow_mut(|text| text.as_mut().map(|text| text.extend(line)));
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
