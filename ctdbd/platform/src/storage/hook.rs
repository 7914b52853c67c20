//! Lets a test run its own code before each filesystem operation of one thread.

use std::cell::RefCell;

/// A hook is given the operation's name, such as `"write"`.
type Hook = Box<dyn FnMut(&str)>;

thread_local! {
    pub(super) static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) };
}

pub(super) fn before_operation(action: &str) {
    if let Some(mut hook) = HOOK.take() {
        hook(action);
        HOOK.set(Some(hook));
    }
}
